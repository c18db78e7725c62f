package auth_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"time"

	"github.com/rpcd/rpcd/auth"
)

func ExampleStore() {
	dir, err := os.MkdirTemp("", "auth")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)

	store := auth.NewStore(filepath.Join(dir, "tokens.json")) // pass it as server.Options.Authenticator
	token, err := store.Create("ci", []string{"workspace/read"}, 24*time.Hour)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(store.Authenticate(context.Background(), token))

	if err := store.Revoke("ci"); err != nil {
		log.Fatal(err)
	}
	_, err = store.Authenticate(context.Background(), token)
	fmt.Println(err)
	// Output:
	// {ci [workspace/read]} <nil>
	// unknown or revoked token
}

func ExamplePrincipal() {
	p := auth.Principal{Name: "ci", Scopes: []string{"workspace/*", "events/subscribe:build.*"}}
	fmt.Println(p.Allows("workspace/read"), p.Allows("events/publish"))
	fmt.Println(p.AllowsArg("events/subscribe", "build.done"), p.AllowsArg("events/subscribe", "*"))
	// Output:
	// true false
	// true false
}
