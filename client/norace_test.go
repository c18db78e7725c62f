//go:build !race

package client_test

const longStream = 1_000_000
