package suggest

import "testing"

func TestNearest(t *testing.T) {
	names := []string{"system/echo", "system/ping", "listen.socket"}
	for word, want := range map[string]string{
		"system/pnig": "system/ping", "System.Echo": "system/echo", "ping": "system/ping", "socket": "listen.socket", "workspace/read": "", "": "",
	} {
		if got := Nearest(word, names); got != want {
			t.Errorf("Nearest(%q) = %q, want %q", word, got, want)
		}
	}
}
