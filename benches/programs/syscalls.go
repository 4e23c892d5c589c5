// syscalls ROUNDS: does nothing but make the calls of a file server, on a small file and a pipe.
package main

import (
	"log"
	"os"
	"strconv"
)

func must[T any](value T, failure error) T {
	if failure != nil {
		log.Fatal(failure)
	}
	return value
}

func main() {
	reader, writer, _ := os.Pipe()
	buffer := make([]byte, 512)
	for round := must(strconv.Atoi(os.Args[1])); round > 0; round-- {
		must(os.Stat("syscalls.go"))
		file := must(os.Open("syscalls.go"))
		must(writer.Write(buffer[:must(file.Read(buffer))]))
		must(reader.Read(buffer))
		file.Close()
	}
}
