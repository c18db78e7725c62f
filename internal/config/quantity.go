package config

import (
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"
	"unicode"

	"golang.org/x/time/rate"
)

// splitNumber reads the positive number that text starts with, and returns
// what follows it in lower case. Digits may be grouped in threes by commas or
// spaces, and in any way by underscores.
func splitNumber(text string) (n float64, unit string, ok bool) {
	text = strings.ToLower(strings.TrimPrefix(text, "+"))
	if n, err := strconv.ParseFloat(text, 64); err == nil {
		return n, "", n > 0 && !math.IsInf(n, 1)
	}
	end := strings.LastIndexAny(text, "0123456789") + 1
	groups := strings.FieldsFunc(text[:end], func(r rune) bool { return r == ',' || unicode.IsSpace(r) })
	for i, group := range groups {
		if whole, _, _ := strings.Cut(group, "."); i > 0 && (len(whole) != 3 || groups[0] == "0") {
			return 0, "", false // a decimal comma, or a slip
		}
	}
	n, err := strconv.ParseFloat(strings.ReplaceAll(strings.Join(groups, ""), "_", ""), 64)
	return n, strings.TrimSpace(text[end:]), err == nil && n > 0
}

func parseCount(text string) (int, error) {
	n, unit, ok := splitNumber(text)
	// "1.000" is a thousand in much of the world, so it is not read as one.
	if !ok || unit != "" || n != math.Trunc(n) || n > math.MaxInt32 || strings.HasSuffix(text, ".000") {
		return 0, expected("a whole number above zero, such as 1000", text)
	}
	return int(n), nil
}

const unlimited = float64(rate.Inf)

func parseRate(text string) (float64, error) {
	if strings.EqualFold(text, "off") || strings.EqualFold(text, "unlimited") {
		return unlimited, nil
	}
	n, unit, ok := splitNumber(text)
	per, known := time.Second, unit == ""
	if name, cut := strings.CutPrefix(unit, "/"); cut {
		per, known = timeUnit(strings.TrimSpace(name))
	}
	if !ok || !known || strings.HasSuffix(text, ".000") {
		return 0, expected("calls a second above zero, such as 100 or 30/m, or off", text)
	}
	return n / per.Seconds(), nil
}

func parseSize(text string) (int, error) {
	n, unit, ok := splitNumber(text)
	scale, known := map[string]float64{
		"": 1, "b": 1, "byte": 1, "bytes": 1,
		"kb": 1e3, "mb": 1e6, "gb": 1e9,
		"kib": 1 << 10, "mib": 1 << 20, "gib": 1 << 30,
		"ki": 1 << 10, "mi": 1 << 20, "gi": 1 << 30,
		"k": 1 << 10, "m": 1 << 20, "g": 1 << 30,
	}[unit]
	if n *= scale; !ok || !known || n < 1 || n > min(1<<40, math.MaxInt) || scale == 1 && n != math.Trunc(n) {
		return 0, expected("a size such as 16MiB, 500 kB or 65536", text)
	}
	return int(math.Round(n)), nil
}

func showSize(v any) any {
	n := v.(int)
	for _, unit := range []struct {
		size int
		name string
	}{{1 << 30, "GiB"}, {1 << 20, "MiB"}, {1e9, "GB"}, {1e6, "MB"}, {1 << 10, "KiB"}, {1e3, "kB"}} {
		if n%unit.size == 0 {
			return strconv.Itoa(n/unit.size) + unit.name
		}
	}
	return n
}

// parseDuration refuses a bare number: some would mean seconds by it, and some
// milliseconds.
func parseDuration(text string) (time.Duration, error) {
	compact := strings.NewReplacer("h ", "h", "m ", "m").Replace(strings.ToLower(text))
	if d, err := time.ParseDuration(compact); err == nil && d > 0 {
		return d, nil
	}
	n, name, ok := splitNumber(text)
	if ok && name == "" {
		return 0, fmt.Errorf("%s needs a unit: write %[1]ss for seconds or %[1]sms for milliseconds", text)
	}
	unit, known := timeUnit(name)
	if n *= float64(unit); !ok || !known || n < 1 || n >= math.MaxInt64 {
		return 0, expected("a duration above zero, such as 30s, 500ms or 2m", text)
	}
	return time.Duration(n), nil
}

func timeUnit(name string) (time.Duration, bool) {
	switch name {
	case "ms", "msec", "millisecond", "milliseconds":
		return time.Millisecond, true
	case "s", "sec", "secs", "second", "seconds":
		return time.Second, true
	case "m", "min", "mins", "minute", "minutes":
		return time.Minute, true
	case "h", "hr", "hrs", "hour", "hours":
		return time.Hour, true
	case "d", "day", "days":
		return 24 * time.Hour, true
	}
	return 0, false
}
