//go:build !linux

package nap

import (
	"os"
	"time"
)

func open(time.Duration) *os.File { return nil }
