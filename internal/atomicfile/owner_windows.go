package atomicfile

import (
	"io/fs"
	"os"
)

func keepOwner(*os.File, string) error { return nil }

// Adopt does nothing here: a new file inherits the access list of its folder.
func Adopt(string) {}

// Foreign is false here: access lists decide, not owners.
func Foreign(fs.FileInfo) bool { return false }
