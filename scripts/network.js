// Several hosts on one Linux machine, each a network namespace. It needs root, `ip` from iproute2, and for NAT, `nft`.
import { execFileSync, spawnSync } from 'node:child_process'
import { mkdirSync, rmSync, writeFileSync } from 'node:fs'

const SUBNET = '10.74.0'
const HOST_NUMBER_MAX = 254
/** No host has it, so frames sent there vanish without an error, as they do in a real partition. */
const NOBODY_MAC = '02:00:00:00:00:00'

function ip(command) {
  execFileSync('ip', command.split(' '), { stdio: ['ignore', 'ignore', 'pipe'] })
}

function nft({ wrapper: [program, ...within] }, rules) {
  execFileSync(program, [...within, 'nft', '-f', '-'], { input: rules, stdio: ['pipe', 'ignore', 'pipe'] })
}

/**
 * A NAT that picks ports at random, and lets nothing in unasked. Its mappings are those of one conntrack zone. A packet
 * of a connection that it does not know is dropped or, as other NATs do, answered with a reset.
 */
function natRules(zone, silently) {
  const refuse = silently ? 'drop' : 'reject with tcp reset'
  return `flush ruleset
    table ip nat {
      chain zone { type filter hook prerouting priority raw; ct zone set ${zone}; }
      chain input { type filter hook input priority filter; meta l4proto tcp ${refuse}; }
      chain forward {
        type filter hook forward priority filter; policy drop;
        ct state established accept
        iifname lan tcp flags & (syn | ack) == syn accept
        meta l4proto tcp ${refuse}
      }
      chain out { type nat hook postrouting priority srcnat; oifname eth0 masquerade random; }
    }`
}

/** Whether this process may make namespaces. */
export function canMakeNetworks() {
  const probe = `rw${process.pid}-probe`
  return ['add', 'delete'].every((verb) => spawnSync('ip', ['netns', verb, probe]).status === 0)
}

/**
 * Hosts on one bridge, which has a namespace of its own: the machine's network is not touched, and no host can
 * reach it. All is removed at `close`, or when this process exits. Callers end the processes that they start.
 *
 * @example
 * const network = new Network()
 * const [one, two] = [network.add('one'), network.add('two')]
 * spawn(one.wrapper[0], [...one.wrapper.slice(1), 'ping', 'two'])
 * network.partition([one], [two])
 * network.heal()
 */
export class Network {
  /** Each has its `names`, its `address`, and a `wrapper` to put before a command that is to run there. */
  hosts = []
  #bridge = `rw${process.pid}-bridge`
  #namespaces = []
  #lastNumber = 1

  constructor() {
    process.once('exit', () => this.close())
    for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.once(signal, () => process.exit(1))
    this.#addNamespace(this.#bridge)
    ip(`-n ${this.#bridge} link add name switch up type bridge`)
  }

  /** Every host can resolve `name` and `aliases`. An alias that several share resolves to them all. */
  add(name, aliases = []) {
    const namespace = `rw${process.pid}-${name}`
    const port = `port${this.hosts.length}`
    const host = { names: [name, ...aliases], namespace, address: '', wrapper: ['ip', 'netns', 'exec', namespace] }
    this.#addNamespace(namespace)
    ip(`-n ${this.#bridge} link add ${port} type veth peer name eth0 netns ${namespace}`)
    ip(`-n ${this.#bridge} link set ${port} master switch up`)
    for (const device of ['lo', 'eth0']) ip(`-n ${namespace} link set ${device} up`)
    // `ip netns exec` mounts these over the files in /etc.
    mkdirSync(`/etc/netns/${namespace}`, { recursive: true })
    writeFileSync(`/etc/netns/${namespace}/nsswitch.conf`, 'hosts: files\n')
    writeFileSync(`/etc/netns/${namespace}/host.conf`, 'multi on\n')
    this.hosts.push(host)
    this.readdress(host)
    return host
  }

  /** A host on a private network of its own, behind a `router` on this one. Every such host has the same address. */
  addBehindNat(name) {
    const router = this.add(`${name}-nat`)
    const namespace = `rw${process.pid}-${name}`
    const host = { namespace, address: '192.168.1.2', wrapper: ['ip', 'netns', 'exec', namespace], router, zone: 0 }
    this.#addNamespace(namespace)
    ip(`-n ${router.namespace} link add lan up type veth peer name eth0 netns ${namespace}`)
    ip(`-n ${router.namespace} address add 192.168.1.1/24 dev lan`)
    for (const device of ['lo', 'eth0']) ip(`-n ${namespace} link set ${device} up`)
    ip(`-n ${namespace} address add ${host.address}/24 dev eth0`)
    ip(`-n ${namespace} route add default via 192.168.1.1`)
    execFileSync('ip', ['netns', 'exec', router.namespace, 'sh', '-c', 'echo 1 > /proc/sys/net/ipv4/ip_forward'])
    this.forgetMappings(host)
    return host
  }

  /** Makes a host's NAT forget every connection, as when it restarts. */
  forgetMappings(host, { silently = true } = {}) {
    nft(host.router, natRules(++host.zone, silently))
  }

  /** Lets a host send multicast, which reaches the other hosts and goes no further. */
  routeMulticast({ namespace }) {
    ip(`-n ${namespace} route replace 224.0.0.0/4 dev eth0`)
  }

  /** Gives a host an address that none has had. Cuts to and from it end. */
  readdress(host) {
    if (++this.#lastNumber > HOST_NUMBER_MAX) throw new Error('the network has run out of addresses')
    host.address = `${SUBNET}.${this.#lastNumber}`
    ip(`-n ${host.namespace} -4 address flush dev eth0`)
    ip(`-n ${host.namespace} address add ${host.address}/24 dev eth0`)
    const lines = ['127.0.0.1 localhost', ...this.hosts.map(({ address, names }) => `${address} ${names.join(' ')}`)]
    for (const { namespace } of this.hosts) writeFileSync(`/etc/netns/${namespace}/hosts`, `${lines.join('\n')}\n`)
  }

  /** Drops what the hosts of `from` send to those of `to`, and not the other way. */
  cut(from, to) {
    const edges = (hosts) => hosts.map((host) => host.router ?? host)
    for (const { namespace } of edges(from)) {
      for (const { address } of edges(to)) {
        ip(`-n ${namespace} neighbour replace ${address} lladdr ${NOBODY_MAC} nud permanent dev eth0`)
      }
    }
  }

  /** Hosts on neither side still reach both. */
  partition(side, otherSide) {
    this.cut(side, otherSide)
    this.cut(otherSide, side)
  }

  /** Unplugs a host from the bridge, or plugs it in again. Unlike a cut, this stops multicast too. */
  plug(host, isIn) {
    ip(`-n ${this.#bridge} link set port${this.hosts.indexOf(host)} ${isIn ? 'master switch' : 'nomaster'}`)
  }

  heal() {
    for (const { namespace } of this.hosts) ip(`-n ${namespace} neighbour flush dev eth0 nud permanent`)
  }

  close() {
    for (const namespace of this.#namespaces.splice(0)) {
      spawnSync('ip', ['netns', 'delete', namespace])
      rmSync(`/etc/netns/${namespace}`, { recursive: true, force: true })
    }
  }

  #addNamespace(namespace) {
    ip(`netns add ${namespace}`)
    this.#namespaces.push(namespace)
  }
}
