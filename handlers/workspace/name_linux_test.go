package workspace_test

import "testing"

func TestANameThatIsNotUTF8CanBeUsed(t *testing.T) {
	f := serve(t, files{"caf\xe9": "x"})
	uri := "file://" + f.root + "/caf%E9"
	f.equal(f.list(nil), uri)
	f.equal(f.search(obj{"query": "x"}), uri+":1:x")
	f.call("move", obj{"from": uri, "to": "café"})
	f.holds(files{"café": "x"})
}
