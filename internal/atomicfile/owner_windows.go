package atomicfile

import "os"

func keepOwner(*os.File, string) error { return nil }

// Adopt does nothing here: a new file inherits the access list of its folder.
func Adopt(string) {}
