//go:build race

package client_test

// longStream is shorter here, since the race detector makes each item dozens of times dearer.
const longStream = 50_000
