package charset

import (
	"bytes"
	"strings"
	"unicode"
	"unicode/utf8"
)

// candidates are the code pages that guess tries, the likelier first, each
// with characters that are frequent in the languages written in it.
var candidates = []struct {
	name     string
	frequent string
	width    int // bytes to a frequent character
}{
	{"windows-1252", "àáâãäåæçèéêëìíîïðñòóôõöøùúûüßœ€£°©®«»‘’“”–—…¿¡§±µ²·×\u00a0", 1},
	{"windows-1250", "ąćęłńóśźżáčďéěíňřšťúůýžőűöüăîşţ„“”–", 1},
	{"windows-1251", "оеаинтсрвлкмдпуяыьгзбчйіє«»№–—", 1},
	{"koi8-r", "оеаинтсрвлкмдпуяыьгзбчй", 1},
	{"windows-1253", "αοιετσνηυρπκμλςάέίόήύ", 1},
	{"windows-1254", "çğıöşüİ", 1},
	{"shift_jis", japanese, 2},
	{"euc-jp", japanese, 2},
	{"gbk", chinese + "这为们个来说国时会对发过于后经么学现当没动还进样开从实军无与长机关点业将两间问并应战头体见产话内给门儿东声员处义几认条气题尔别变总电数报结务计资测试错误户码简汉语", 2},
	{"big5", chinese + "這為們個來說國時會對發過於後經麼學現當沒動還進樣開從實軍無與長機關點業將兩間問並應戰頭體見產話內給門兒東聲員處義幾認條氣題爾別變總電數報結務計資測試錯誤戶碼繁漢語", 2},
	{"euc-kr", "이다는의에을를하고가한지로기서은사도리자대어시인나수일정아해니요있적것으들그보상부전제주국라게만과구스장세안녕습합입문용면성파트글계", 2},
}

const (
	japanese = "、。「」ーのにはをたがでてとしれさあいうえおかきくけこすせそちつなもまみめやよらりるわんっだどばアイクスタットドフプラリルレロンシテ日本語人年大中一出時行見月分後前生間上東京世界"
	chinese  = "，。：、？！的一是不了在人有我他中大上到地也子道出而要就下得可你年生自那能着之里用所然家事成方多去法如都同起看定天分好小部其些主理心她本前但因只想日者意力它把十民第公此已工使情明性知全三又正外高由很最重物手向文相被利二等或新己制身果加西月合回特代信表化老世位次度任常先海通教原提立比解水名真入件界字"
)

// guess returns the code page in which data reads most like language.
func guess(data []byte) Encoding {
	var sample []byte
	for line := range bytes.Lines(data) {
		if at := bytes.IndexFunc(line, func(r rune) bool { return r >= utf8.RuneSelf }); at >= 0 {
			line = line[max(0, at-1):]
			sample = append(sample, line[:min(len(line), SniffLen)]...)
			if len(sample) >= SniffLen {
				break
			}
		}
	}
	var best Encoding
	var bestScore int
	for i, c := range candidates {
		e, _ := Lookup(c.name)
		text, _ := e.Prefix(append(sample, ' '), 8*SniffLen, true)
		score := plausibility([]rune(string(text)), c.frequent, c.width)
		if i == 0 {
			score += 2 // a character or two is no evidence for a rarer page
		}
		if i == 0 || score > bestScore {
			best, bestScore = e, score
		}
	}
	best.Guessed = true
	return best
}

// plausibility rewards frequent characters, and punishes what the wrong code
// page makes of words: mixed scripts, runs of accents, capitals and symbols
// in the middle.
func plausibility(text []rune, frequent string, width int) int {
	score := 0
	for i, r := range text {
		if r < utf8.RuneSelf {
			continue
		}
		before, after := ' ', ' '
		if i > 0 {
			before = text[i-1]
		}
		if i+1 < len(text) {
			after = text[i+1]
		}
		known := strings.ContainsRune(frequent, r)
		switch {
		case r == utf8.RuneError || unicode.In(r, unicode.Cc, unicode.Co):
			score -= 8
		case !unicode.IsLetter(r) && !known:
			if unicode.IsLetter(before) || unicode.IsLetter(after) {
				score -= 2
			}
		case unicode.IsUpper(r) && unicode.IsLower(before):
			score -= 3
		case unicode.IsLetter(r) && !isLatin(r) && (isLatin(before) || isLatin(after)) && (width == 1 || !known):
			score -= 3
		case isLatin(r) && min(before, after) >= utf8.RuneSelf:
			score--
		case width == 1 && unicode.IsLetter(r) && !unicode.IsLetter(before) && !unicode.IsLetter(after):
			// A letter alone says little.
		case known:
			score += 3*width - 1
		case strings.ContainsRune(frequent, unicode.ToLower(r)) || width > 1 && r < 0xff00:
			score++
		}
	}
	return score
}

func isLatin(r rune) bool { return r < 0x250 && unicode.IsLetter(r) }
