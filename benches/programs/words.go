// words FILE: lists the lines on which each word occurs, and prints a digest of that index.
package main

import (
	"bufio"
	"fmt"
	"hash/fnv"
	"log"
	"os"
	"sort"
	"strings"
)

func main() {
	file, failure := os.Open(os.Args[1])
	if failure != nil {
		log.Fatal(failure)
	}
	index, lines := map[string][]int{}, bufio.NewScanner(file)
	lines.Buffer(nil, 1<<30)
	for number := 0; lines.Scan(); number++ {
		for _, word := range strings.Fields(lines.Text()) {
			index[word] = append(index[word], number)
		}
	}
	words := make([]string, 0, len(index))
	for word := range index {
		words = append(words, word)
	}
	sort.Strings(words)
	digest := fnv.New64()
	for _, word := range words {
		fmt.Fprint(digest, word, index[word])
	}
	fmt.Println(len(index), digest.Sum64())
}
