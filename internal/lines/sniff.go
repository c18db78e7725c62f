package lines

import "bytes"

// IsHTTP reports whether a line starts as an HTTP request does. A web page can
// make a browser send one to a loopback port, with JSON-RPC in its body.
func IsHTTP(line []byte) bool {
	n := 0
	for n < len(line) && line[n] >= 'A' && line[n] <= 'Z' {
		n++
	}
	if n == 0 || n == len(line) || line[n] != ' ' {
		return false
	}
	switch string(line[:n]) {
	case "GET", "HEAD", "POST", "PUT", "DELETE", "CONNECT", "OPTIONS", "TRACE", "PATCH", "PRI":
		return true
	}
	return bytes.HasPrefix(line[n:], []byte(" /"))
}

// IsUTF16 reports whether a line starts as JSON in UTF-16 does: with that
// encoding's byte-order mark, or with a zero in one of its first two bytes.
func IsUTF16(line []byte) bool {
	start := line[:min(len(line), 2)]
	return string(start) == "\xff\xfe" || string(start) == "\xfe\xff" || bytes.IndexByte(start, 0) >= 0
}
