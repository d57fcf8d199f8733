package keylist

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/input"
)

// namesOfOthers are the keys under which JSON has the names of files, pins and peers.
var namesOfOthers = []string{"name", "filename", "allocations", "peer", "peers", "peer_map", "origins", "delegates"}

// document reads JSON, be it one value or many.
type document struct {
	list   *List
	name   string
	tokens *json.Decoder
	// texts counts the strings, and taken those that had keys.
	texts, taken int
}

// maxDepth bounds the nesting of a document.
const maxDepth = 100

// readJSON takes each string that has CIDs, as it would a line, whether it is a key or a value.
func (l *List) readJSON(name string, text io.Reader) error {
	d := &document{list: l, name: name, tokens: json.NewDecoder(input.WithoutComments(text))}
	for {
		first, err := d.tokens.Token()
		if errors.Is(err, io.EOF) {
			break
		} else if err == nil {
			err = d.value(first, "", false, 0)
		}
		var syntax *json.SyntaxError
		switch {
		case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
			return fmt.Errorf("%s: the JSON is cut off", d.where())
		case errors.As(err, &syntax):
			return fmt.Errorf("%s: not valid JSON: %w", d.where(), err)
		case err != nil:
			return fmt.Errorf("%s: %w", d.where(), err)
		}
	}
	if d.texts > 1 && d.taken == 0 {
		return fmt.Errorf("%s is JSON without any CID", name)
	}
	return nil
}

func (d *document) where() string {
	return fmt.Sprintf("%s, before byte %d", d.name, d.tokens.InputOffset())
}

// value reads the value that begins with first. aside says that it lies under one of namesOfOthers.
func (d *document) value(first json.Token, key string, aside bool, depth int) error {
	text, isString := first.(string)
	switch {
	case key == "type" && text == "error":
		return errors.New("the program that wrote the list has reported an error")
	case isString:
		return d.text(text, aside)
	case first != json.Delim('{') && first != json.Delim('['):
		return nil
	case depth == maxDepth:
		return fmt.Errorf("the JSON is nested more than %d deep", maxDepth)
	}
	key = ""
	for wantKey := first == json.Delim('{'); ; wantKey = !wantKey && first == json.Delim('{') {
		token, err := d.tokens.Token()
		if err != nil || token == json.Delim('}') || token == json.Delim(']') {
			return err
		}
		if text, _ := token.(string); wantKey {
			key, err = strings.ToLower(text), d.text(text, aside)
		} else if depth == 0 && first == json.Delim('[') {
			err = d.entry(token)
		} else {
			err = d.value(token, key, aside || slices.Contains(namesOfOthers, key), depth+1)
		}
		if err != nil {
			return err
		}
	}
}

// entry reads an element of the outermost array. One that is no object, array or key is counted.
func (d *document) entry(first json.Token) error {
	taken := d.taken
	err := d.value(first, "", false, 1)
	if _, nested := first.(json.Delim); !nested && d.taken == taken {
		d.list.entries.add(d.where)
	}
	return err
}

func (d *document) text(text string, aside bool) error {
	d.texts++
	words, _ := split(text)
	if !slices.ContainsFunc(words, word.isKey) && !serviceLine.MatchString(text) {
		return nil
	}
	if aside {
		d.list.others.add(d.where)
		return nil
	}
	found, err := d.list.addLine(text, d.where)
	if found {
		d.taken++
	}
	return err
}
