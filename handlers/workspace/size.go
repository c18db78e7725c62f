package workspace

// Unless a client asks for more, a result fits in MCP's default max_result of
// 4 MiB. That carries it twice, the second time as a JSON string, so a control
// character takes 6 bytes and then 7.
const (
	resultBudget = 3_500_000
	maxContent   = 256 << 10 // resultBudget, if all of it is control characters
	itemWeight   = 200       // an item's names, numbers and punctuation
)

// weight returns at least what text adds to an MCP result.
func weight(text string) int {
	n := 2 * len(text)
	for i := range len(text) {
		// 0xe2 begins U+2028 and U+2029.
		if b := text[i]; b < ' ' || b == '"' || b == '\\' || b == 0xe2 {
			n += 11
		}
	}
	return n
}
