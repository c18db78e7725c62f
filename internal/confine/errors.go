package confine

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"syscall"

	"github.com/rpcd/rpcd/ack"
)

var (
	errNotRegular = errors.New("not a regular file")
	errPrivate    = errors.New("belongs to the daemon itself and is never served")
	errOwner      = errors.New("this process may not give a new file the same ownership")
	errCrowded    = errors.New("has over a million entries")
)

// Explain turns a system error about path into a coded failure that names
// path and no other. Nil, coded failures and cancellations pass unchanged.
func Explain(err error, path string) error {
	if err == nil || ack.Code(err) != "" || errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded) {
		return err
	}
	if e, ok := errors.AsType[*fs.PathError](err); ok {
		err = e.Err
	} else if e, ok := errors.AsType[*os.LinkError](err); ok {
		err = e.Err
	}
	is := func(target error) bool { return errors.Is(err, target) }
	switch {
	case is(fs.ErrNotExist):
		return ack.Errorf("NOT_FOUND", "%s does not exist", path)
	case is(syscall.ENOTEMPTY):
		return ack.Errorf("NOT_EMPTY", "%s is a folder that is not empty", path)
	case is(fs.ErrExist):
		return ack.Errorf("EXISTS", "%s already exists", path)
	case is(syscall.ENOTDIR):
		return ack.Errorf("NOT_A_DIRECTORY", "%s is not a folder", path)
	case is(syscall.EISDIR):
		return ack.Errorf("NOT_A_FILE", "%s is a folder, not a file", path)
	case is(errNotRegular):
		return ack.Errorf("NOT_A_FILE", "%s is a pipe, socket or device, not a regular file", path)
	case is(syscall.ELOOP):
		return ack.Errorf("CONFLICT", "%s was replaced during the call; try again", path)
	case is(syscall.ENAMETOOLONG):
		return ack.Errorf("INVALID", "%s has a name that is too long for the file system", path)
	case is(errPrivate):
		return ack.Errorf("DENIED", "%s %w", path, err)
	case is(errCrowded):
		return ack.Errorf("TOO_LARGE", "%s %w", path, err)
	case is(errOwner):
		return ack.Errorf("NO_PERMISSION", "%s is unchanged: %w; run the daemon as the file's owner", path, err)
	case is(fs.ErrPermission), is(syscall.EROFS):
		return ack.Errorf("NO_PERMISSION", "%s: %w; check the permissions of the file and its folder", path, err)
	case is(syscall.ENOSPC), is(syscall.EDQUOT), is(syscall.EFBIG):
		return ack.Errorf("NO_SPACE", "%s is unchanged: %w; free some space and try again", path, err)
	}
	return ack.Errorf("IO", "%s: %w", path, err)
}
