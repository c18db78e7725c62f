package charset

import (
	"bytes"
	"math/rand/v2"
	"strings"
	"testing"
	"unicode/utf8"
)

func stored(t *testing.T, name, text string) []byte {
	t.Helper()
	e, err := Lookup(name)
	if err != nil {
		t.Fatal(err)
	}
	raw, err := e.Encode(text)
	if err != nil {
		t.Fatal(err)
	}
	return append([]byte(e.BOM), raw...)
}

func TestDetect(t *testing.T) {
	samples := map[string][]string{
		"utf-8":    {"", "plain\n", "naïve 日本 🎉", "\x1b[31mred\x1b[0m\n"},
		"utf-16le": {"", "héllo\r\n", "日本語🎉"},
		"utf-16be": {"héllo\r\n"},
		"utf-32le": {"héllo\r\n"},
		"utf-32be": {"héllo\r\n"},
		"windows-1252": {
			"café\n", "é", "à la", "Größe: 5 m², 20 €\n", "// © 2004 José Muñoz\n", "Ação e informações", "It’s “fine” – really…",
			"ÉTÉ À PARIS", "Smørrebrød på bordet", "¿Qué año?", "Hyvää päivää", "£5", "½ cup, 20°C", "Þórður Guðmundsson", "crème brûlée", "äöüß", "ÄÖÜ äöü",
		},
		"windows-1250": {"Zażółć gęślą jaźń, proszę państwa", "Příliš žluťoučký kůň úpěl ďábelské ódy"},
		"windows-1251": {"Привет, мир!\n", "// Функция возвращает число строк\n", "Привет"},
		"koi8-r":       {"Функция возвращает число строк в файле\n"},
		"windows-1253": {"Καλημέρα κόσμε, αυτό είναι ένα κείμενο\n"},
		"windows-1254": {"Günaydın, bugün hava çok güzel değil mi? Işık açık.\n"},
		"shift_jis":    {"こんにちは、世界\n", "// 日本語のテキストです\n", "日本語"},
		"euc-jp":       {"これは日本語のテキストです。\n"},
		"gbk":          {"你好，世界\n", "// 这是一个中文文件\n"},
		"big5":         {"這是一個中文文件，你好\n"},
		"euc-kr":       {"안녕하세요, 한국어 문서입니다\n"},
	}
	for name, texts := range samples {
		for _, text := range texts {
			raw := stored(t, name, text)
			e, isText := Detect(raw)
			got := string(e.Decode(raw[len(e.BOM):]))
			if !isText || e.Name != name || got != text || e.Guessed == strings.HasPrefix(name, "utf-") {
				t.Errorf("%q in %s: read as %q in %s (text %t, guessed %t)", text, name, got, e.Name, isText, e.Guessed)
			}
		}
	}
}

func TestDetectUTF16WithoutMark(t *testing.T) {
	for _, name := range []string{"utf-16le", "utf-16be"} {
		if e, isText := Detect(stored(t, name, "key=välue 日本\r\n")[2:]); !isText || e.Name != name || e.BOM != "" {
			t.Errorf("%s: got %+v, text %t", name, e, isText)
		}
	}
}

func TestStrayBytesDoNotMakeUTF8Legacy(t *testing.T) {
	for _, data := range []string{"naïve café \xff end", strings.Repeat("a", SniffLen) + "\xe6\x97"} {
		if e, isText := Detect([]byte(data)); !isText || e != UTF8 {
			t.Errorf("%.20q: got %s, text %t", data, e.Name, isText)
		}
	}
}

func TestBinary(t *testing.T) {
	noise := make([]byte, 2000)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	for name, data := range map[string][]byte{
		"png":               []byte("\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR"),
		"zeros":             make([]byte, 64),
		"one NUL":           []byte("some text\x00more"),
		"16-bit numbers":    []byte("\x01\x00\x02\x00\x03\x00\x04\x00"),
		"mark, then data":   []byte("\xff\xfe\x01\x02\x00\x00\x03\x04"),
		"noise":             noise,
		"noise without NUL": bytes.ReplaceAll(noise, []byte{0}, nil),
	} {
		if e, isText := Detect(data); isText {
			t.Errorf("%s was taken for %s", name, e.Name)
		}
	}
}

func TestLookup(t *testing.T) {
	for label, want := range map[string]string{"UTF8": "utf-8", "latin1": "windows-1252", "utf-16": "utf-16le", "SJIS": "shift_jis", "cp437": "cp437"} {
		if e, err := Lookup(label); err != nil || e.Name != want {
			t.Errorf("Lookup(%q) = %s, %v", label, e.Name, err)
		}
	}
	for _, label := range []string{"klingon", "iso-2022-jp", "hz-gb-2312", "ibm037", "utf-7"} {
		if _, err := Lookup(label); err == nil {
			t.Errorf("Lookup(%q) succeeded", label)
		}
	}
}

func TestAroundKeepsWholeCharacters(t *testing.T) {
	line := strings.Repeat("日", 50) + "X" + strings.Repeat("🎉", 50)
	for limit := 16; limit < 40; limit++ {
		s, clipped := Around([]byte(line), strings.Index(line, "X"), limit)
		if !clipped || len(s) > limit || !strings.Contains(s, "X") || !strings.Contains(line, s) || !utf8.ValidString(s) {
			t.Errorf("limit %d: %q", limit, s)
		}
	}
}
