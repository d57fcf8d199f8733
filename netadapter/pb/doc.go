// Package pb is the DHT's protobuf schema and the code generated from it.
package pb

//go:generate protoc --go_out=. --go_opt=paths=source_relative kadenza_dht.proto
