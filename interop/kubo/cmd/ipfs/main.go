// Command ipfs is Kubo with Kadenza as its DHT. docs/kubo.md is its manual.
package main

import (
	"os"

	ipfs "github.com/ipfs/kubo/cmd/ipfs/kubo"
	"github.com/ipfs/kubo/plugin/loader"

	"github.com/kadenza-dht/kadenza/interop/kubo"
)

func main() {
	loader.Preload(kubo.Plugins...)
	os.Exit(ipfs.Start(ipfs.BuildDefaultEnv))
}
