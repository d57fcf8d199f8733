package report

import (
	"bytes"
	"encoding/base64"
	"html/template"
	"regexp"
	"strings"
	"unicode/utf8"
)

// svgFile is a drawing with what the page has around it, as a file of its own.
type svgFile struct {
	*drawing
	Origin string
	Notes  []label
	Keys   []placedKey
	// Top is where the drawing begins, and Bottom the height of all.
	Top, Bottom float64
}

type placedKey struct {
	key
	X, Y float64
}

// letterWidth is about that of the small text, and lineHeight its distance.
const letterWidth, lineHeight = 6.9, 17

func newSVGFile(d *drawing, origin string) svgFile {
	f := svgFile{drawing: d, Origin: origin, Top: 22}
	fits := func(text string) bool { return letterWidth*float64(utf8.RuneCountInString(text)) < d.Width }
	for word := range strings.FieldsSeq(d.Note) {
		if last := len(f.Notes) - 1; last >= 0 && fits(f.Notes[last].Text+" "+word) {
			f.Notes[last].Text += " " + word
		} else {
			f.Top += lineHeight
			f.Notes = append(f.Notes, label{Y: f.Top, Text: word})
		}
	}
	x := d.Width
	for _, k := range d.Legend {
		width := 34 + letterWidth*float64(utf8.RuneCountInString(k.Name))
		if x+width > d.Width {
			x, f.Top = 0, f.Top+lineHeight
		}
		f.Keys, x = append(f.Keys, placedKey{k, round(x), f.Top}), x+width
	}
	f.Top += 12
	f.Bottom = f.Top + d.Height + 8
	return f
}

// attach gives a drawing the link that saves it.
func (d *drawing) attach(t *template.Template, origin string) error {
	var file bytes.Buffer
	if err := t.ExecuteTemplate(&file, "file", newSVGFile(d, origin)); err != nil {
		return err
	}
	d.File = template.URL("data:image/svg+xml;base64," + base64.StdEncoding.EncodeToString(file.Bytes()))
	d.FileName = strings.Trim(regexp.MustCompile(`[^a-z0-9]+`).ReplaceAllString(strings.ToLower(d.Title), "-"), "-") + ".svg"
	return nil
}
