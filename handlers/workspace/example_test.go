package workspace_test

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/rpcd/rpcd/client"
	"github.com/rpcd/rpcd/handlers/workspace"
	"github.com/rpcd/rpcd/server"
)

func Example() {
	dir, err := os.MkdirTemp("", "project")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)

	srv := server.New(nil)
	defer srv.Close()
	if err := workspace.Register(srv, workspace.Options{Roots: []string{dir}}); err != nil {
		log.Fatal(err)
	}

	c := client.Local(srv)
	defer c.Close()
	type object = map[string]any
	ctx := context.Background()
	if _, err := client.Call[object](ctx, c, "workspace/write", object{"path": "hello.txt", "content": "Hello, world\n"}); err != nil {
		log.Fatal(err)
	}
	edited, err := client.Call[object](ctx, c, "workspace/edit", object{"path": "hello.txt", "edits": []object{{"old": "world", "new": "rpcd"}}})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Print(edited["diff"])

	_, err = client.Call[object](ctx, c, "workspace/read", object{"path": ".env"})
	fmt.Println(err)
	// Output:
	// --- a/hello.txt
	// +++ b/hello.txt
	// @@ -1 +1 @@
	// -Hello, world
	// +Hello, rpcd
	// DENIED: .env is withheld by the rule ".env" in workspace.deny
}
