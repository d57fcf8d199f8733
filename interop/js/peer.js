// A js-libp2p DHT node on loopback that js_test.go drives: one JSON order on each
// line of standard input, and one JSON answer on each line of standard output.
import { createInterface } from 'node:readline'
import { identify } from '@libp2p/identify'
import { kadDHT, passthroughMapper } from '@libp2p/kad-dht'
import { noise } from '@libp2p/noise'
import { peerIdFromString } from '@libp2p/peer-id'
import { ping } from '@libp2p/ping'
import { tcp } from '@libp2p/tcp'
import { yamux } from '@libp2p/yamux'
import { multiaddr } from '@multiformats/multiaddr'
import { createLibp2p } from 'libp2p'
import { CID } from 'multiformats/cid'

const [protocol, mode] = process.argv.slice(2)
const bytes = text => new TextEncoder().encode(text)
const text = data => new TextDecoder().decode(data)

const node = await createLibp2p({
  addresses: { listen: ['/ip4/127.0.0.1/tcp/0'] },
  transports: [tcp()],
  connectionEncrypters: [noise()],
  streamMuxers: [yamux()],
  // All peers come from one address, which the default takes for a flood.
  connectionManager: { inboundConnectionThreshold: 100 },
  services: {
    identify: identify(),
    ping: ping(),
    dht: kadDHT({
      protocol,
      clientMode: mode === 'client',
      peerInfoMapper: passthroughMapper,
      validators: { v: async () => {} },
      selectors: { v: (_, values) => values.map(text).indexOf(values.map(text).sort().at(-1)) }
    })
  }
})

const orders = {
  address: () => node.getMultiaddrs()[0].toString(),
  known: () => String(node.services.dht.routingTable.size),
  connect: async ({ key }) => { await node.dial(multiaddr(key)) },
  put: ({ key, value }, options) => node.contentRouting.put(bytes(key), bytes(value), options),
  get: async ({ key }, options) => text(await node.contentRouting.get(bytes(key), options)),
  provide: ({ key }, options) => node.contentRouting.provide(CID.parse(key), options),
  findPeer: async ({ key }, options) => (await node.peerRouting.findPeer(peerIdFromString(key), options)).multiaddrs.join(' '),
  async findProvider ({ key }, options) {
    for await (const provider of node.contentRouting.findProviders(CID.parse(key), options)) {
      return provider.id.toString()
    }
  }
}

for await (const line of createInterface({ input: process.stdin })) {
  const order = JSON.parse(line)
  try {
    console.log(JSON.stringify({ result: await orders[order.do](order, { signal: AbortSignal.timeout(20_000) }) }))
  } catch (error) {
    console.log(JSON.stringify({ error: String(error) }))
  }
}
process.exit(0)
