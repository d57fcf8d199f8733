// Package input reads what people type and save: identifiers, lists and scenarios.
package input

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode"

	encoding "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
	"golang.org/x/text/transform"
)

// maxLine bounds a line of a list, in bytes.
const maxLine = 64 << 10

// Decoded returns r as UTF-8, without a byte-order mark. UTF-16 without one gives
// itself away by the zero byte in its first character.
func Decoded(r io.Reader) io.Reader {
	in := bufio.NewReader(r)
	start, _ := in.Peek(4) // an error comes again on the first read
	fallback := encoding.UTF8
	switch {
	case bytes.Equal(start, []byte{0xff, 0xfe, 0, 0}) || bytes.Equal(start, []byte{0, 0, 0xfe, 0xff}):
		return transform.NewReader(in, utf32.UTF32(utf32.LittleEndian, utf32.ExpectBOM).NewDecoder())
	case len(start) >= 2 && start[0] != 0 && start[1] == 0:
		fallback = encoding.UTF16(encoding.LittleEndian, encoding.IgnoreBOM)
	case len(start) >= 2 && start[0] == 0 && start[1] != 0:
		fallback = encoding.UTF16(encoding.BigEndian, encoding.IgnoreBOM)
	}
	return transform.NewReader(in, encoding.BOMOverride(fallback.NewDecoder()))
}

// Lines calls take with each entry of a list, which has one on a line. Blank lines
// and comments after "#" are skipped. An error is given the name and the line.
func Lines(name string, r io.Reader, take func(entry string) error) error {
	lines := NewLineScanner(Decoded(r), maxLine)
	number := 1
	for ; lines.Scan(); number++ {
		entry, _, _ := strings.Cut(lines.Text(), "#")
		entry = Trim(entry)
		if entry == "" {
			continue
		}
		if err := take(entry); err != nil {
			return fmt.Errorf("%s, line %d: %w", name, number, err)
		}
	}
	if err := lines.Err(); errors.Is(err, bufio.ErrTooLong) {
		return fmt.Errorf("%s, line %d: it is longer than %d bytes: want one entry on each line", name, number, maxLine)
	} else if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	return nil
}

// NewLineScanner reads lines of up to limit bytes, whatever they end with.
func NewLineScanner(r io.Reader, limit int) *bufio.Scanner {
	lines := bufio.NewScanner(r)
	lines.Buffer(nil, limit)
	lines.Split(splitLines)
	return lines
}

// splitLines takes LF, CRLF and CR alone.
func splitLines(data []byte, atEOF bool) (advance int, line []byte, _ error) {
	switch i := bytes.IndexAny(data, "\r\n"); {
	case i < 0 && atEOF && len(data) > 0:
		return len(data), data, nil
	case i < 0:
		return 0, nil, nil
	case data[i] == '\r' && i == len(data)-1 && !atEOF:
		return 0, nil, nil // an LF may follow
	case bytes.HasPrefix(data[i:], []byte("\r\n")):
		return i + 2, data[:i], nil
	default:
		return i + 1, data[:i], nil
	}
}

// Trim removes what copying and spreadsheets leave around an identifier.
func Trim(text string) string {
	return strings.TrimFunc(text, func(r rune) bool {
		return unicode.IsSpace(r) || strings.ContainsRune("\"'“”‘’,;\ufeff\u200b\x1a", r)
	})
}

// Printable makes text from a peer or a file safe for a terminal. It keeps line
// breaks and tabs only if asked to.
func Printable(text string, lineBreaks bool) string {
	return strings.Map(func(r rune) rune {
		keptBreak := lineBreaks && (r == '\n' || r == '\t')
		if unicode.IsPrint(r) || keptBreak {
			return r
		}
		return unicode.ReplacementChar
	}, text)
}
