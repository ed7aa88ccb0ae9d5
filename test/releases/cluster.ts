import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import type { Client } from '../../src/index.js'
import type { Build, Environment } from './build.js'
import { Peer, type StartOptions } from './peer.js'
import { freeAddress } from './ports.js'

/** Long enough for a loaded machine. */
const CALL_TIMEOUT_MS = 45_000

/** Peer processes of any builds on loopback, with a secret, and with their data in one temporary folder. */
export class Cluster {
  readonly peers: Peer[] = []
  readonly folder = mkdtempSync(join(tmpdir(), 'rangewave-'))
  readonly env: Environment
  private readonly clients: { close(): Promise<void> }[] = []

  private constructor(readonly secret: string) {
    this.env = { RANGEWAVE_SECRET: secret }
  }

  /** It has no peers yet. `build` makes the secret. */
  static async create(build: Build): Promise<Cluster> {
    return new Cluster((await build.json<{ secret: string }>(['secret'])).secret)
  }

  get running(): Peer[] {
    return this.peers.filter(({ isRunning }) => isRunning)
  }

  get addresses(): string[] {
    return this.running.map(({ address }) => address)
  }

  /** A peer that has not been started. */
  async newPeer(): Promise<Peer> {
    const address = await freeAddress()
    const peer = new Peer(join(this.folder, `peer-${this.peers.length + 1}`), address, this.env)
    this.peers.push(peer)
    return peer
  }

  /** Starts a peer that joins the running ones, or with none running, founds the cluster. */
  async add(build: Build, { args = [], preload }: StartOptions = {}): Promise<Peer> {
    const seeds = this.addresses.length > 0 ? ['--join', this.addresses.join(',')] : []
    const peer = await this.newPeer()
    await peer.start(build, { args: [...args, ...seeds], preload })
    return peer
  }

  /** A client of that build's library, which gives keys and values as bytes. */
  async connect(build: Build, secret = this.secret): Promise<Client<Uint8Array, Uint8Array>> {
    const { connect } = await build.library()
    const encodings = { keyEncoding: 'view', valueEncoding: 'view' } as const
    const db = await connect({ peers: this.addresses, secret, timeout: CALL_TIMEOUT_MS, ...encodings })
    this.clients.push(db)
    return db
  }

  /** Runs that build's command against one peer, and gives its JSON. */
  ask<T>(build: Build, args: string[], peer = this.running[0]!): Promise<T> {
    return build.json<T>([...args, '--peer', peer.address], this.env)
  }

  /** Ends every peer with `kill -9`, and then every client. */
  async kill(): Promise<void> {
    await Promise.all(this.running.map((peer) => peer.stop('SIGKILL')))
    await Promise.all(this.clients.splice(0).map((db) => db.close()))
  }

  async close(): Promise<void> {
    await this.kill()
    rmSync(this.folder, { recursive: true, force: true })
  }
}
