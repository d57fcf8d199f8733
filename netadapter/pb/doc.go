// Package pb is the DHT's protobuf schema and the code generated from it. It is
// low-level: programs that embed a DHT want package coord.
package pb

//go:generate protoc --go_out=. --go_opt=paths=source_relative kadenza_dht.proto
