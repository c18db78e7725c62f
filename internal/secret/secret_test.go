package secret

import "testing"

func TestRedact(t *testing.T) {
	a, b := New(), New()
	if a == b {
		t.Fatal("the same token twice")
	}
	for text, want := range map[string]string{
		`no method "` + a + `", nor ` + b[:30]: `no method "[token]", nor [token]`,
		"rpcd_" + a + b + " rpcd_":             "rpcd_[token][token] rpcd_",
		a[:20] + " " + a[:21]:                  a[:20] + " [token]",
		"rpcd_calls_total":                     "rpcd_calls_total",
	} {
		if got := Redact(text); got != want || In(text) != (text != want) {
			t.Errorf("Redact(%q) = %q", text, got)
		}
	}
}
