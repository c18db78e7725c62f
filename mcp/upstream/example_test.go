package upstream_test

import (
	"context"
	"encoding/json"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"

	sdk "github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/rpcd/rpcd/client"
	"github.com/rpcd/rpcd/mcp/upstream"
	"github.com/rpcd/rpcd/server"
)

func Example() {
	// Somebody else's MCP server.
	other := sdk.NewServer(&sdk.Implementation{Name: "weather"}, nil)
	sdk.AddTool(other, &sdk.Tool{Name: "now"}, func(context.Context, *sdk.CallToolRequest, struct{}) (*sdk.CallToolResult, map[string]int, error) {
		return nil, map[string]int{"celsius": 21}, nil
	})
	remote := httptest.NewServer(sdk.NewStreamableHTTPHandler(func(*http.Request) *sdk.Server { return other }, nil))
	defer remote.Close()

	srv := server.New(nil)
	defer srv.Close()
	weather, err := upstream.Mount(srv, upstream.Config{Name: "weather", URL: remote.URL})
	if err != nil {
		log.Fatal(err)
	}
	defer weather.Close()

	c := client.Local(srv)
	defer c.Close()
	data, err := client.Call[json.RawMessage](context.Background(), c, "weather/now", nil)
	fmt.Println(string(data), err)
	// Output: {"celsius":21} <nil>
}
