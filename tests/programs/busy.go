// Does at once all that makes Go's runtime hard to host, in a heap of 32 MiB, and then starts itself again.
package main

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"runtime/pprof"
	"sync/atomic"
)

type block [4096]byte

func recoversFromNil() (recovered bool) {
	defer func() { recovered = recover() != nil }()
	var missing *block
	return missing[0] == 1
}

// Each call needs more stack than the last, so the runtime keeps moving it.
func deep(levels int, reader io.Reader) int {
	var local [64]byte
	if levels == 0 {
		count, _ := io.ReadFull(reader, local[:])
		return count
	}
	return deep(levels-1, reader) + int(local[levels%64])
}

// The blocks go through a pipe, into memory that the runtime has given back and takes for zeros.
func round(seed int) (sum int) {
	reader, writer, _ := os.Pipe()
	defer reader.Close()
	go func() {
		for i := 0; i < 8193; i++ {
			writer.Write(bytes.Repeat([]byte{byte(i + seed), byte(i >> 8)}, 2048))
		}
		writer.Close()
	}()
	blocks := make([]*block, 8192)
	for i := range blocks {
		blocks[i] = new(block)
		if *blocks[i] != (block{}) || !recoversFromNil() {
			panic("a new block is not zeros")
		}
		io.ReadFull(reader, blocks[i][:])
	}
	for i, one := range blocks {
		sum += i * int(one[i%4096])
	}
	return sum + deep(5000, reader)
}

func main() {
	self, _ := os.Executable()
	fmt.Println(filepath.Base(self), os.Args)
	if len(os.Args) > 1 {
		return
	}
	pprof.StartCPUProfile(io.Discard)
	// Only a signal can stop this loop for a collection.
	var done int32
	go func() {
		for atomic.LoadInt32(&done) == 0 {
		}
	}()
	for seed := 0; seed < 2; seed++ {
		fmt.Println(round(seed))
		debug.FreeOSMemory()
	}
	atomic.StoreInt32(&done, 1)
	output, failure := exec.Command("/proc/self/exe", "child").Output()
	fmt.Println(string(output), failure)
}
