// Command rpcd is the daemon and its command-line client.
package main

import "github.com/rpcd/rpcd/daemon"

func main() { daemon.Main() }
