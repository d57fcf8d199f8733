// Package proptest holds Kadenza's generators, invariants and properties, and
// transcripts of the core's behaviour. It has only tests.
//
// By default they are seeded and quick. docs/testing.md describes the long mode,
// fuzzing, and how to rewrite the transcripts.
package proptest
