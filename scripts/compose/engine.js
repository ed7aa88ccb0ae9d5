// What Docker's and Compose's manuals say that they do with the containers of the `seed` and `peer` services.
import { execFile } from 'node:child_process'
import { copyFileSync, mkdirSync, rmSync, writeFileSync } from 'node:fs'
import { createServer } from 'node:net'
import { join } from 'node:path'
import { Container } from './container.js'

export class Engine {
  /** The containers of the `peer` service, oldest first. */
  peers = []
  #lastNumber = 0
  #env

  constructor(project, network, image) {
    Object.assign(this, { project, network, image })
    const services = project.services()
    this.seed = this.create('seed', services.seed)
    this.#addPeers(services.peer)

    const [bin, socket] = [join(project.root, 'bin'), join(project.root, 'engine.sock')]
    mkdirSync(bin)
    // Not a link: if that dangled, the shell would go on to a real `docker`.
    copyFileSync(new URL('docker.js', import.meta.url), join(bin, 'docker.mjs'))
    writeFileSync(join(bin, 'docker'), '#!/bin/sh\nexec node "$0.mjs" "$@"\n', { mode: 0o755 })
    this.#env = { ...project.env, PATH: `${bin}:${process.env.PATH}`, ENGINE_SOCKET: socket }
    const server = createServer({ allowHalfOpen: true }, (client) => {
      let request = ''
      client.on('data', (text) => (request += text))
      client.on('end', async () => {
        const result = await this.#docker(JSON.parse(request))
        client.end(JSON.stringify({ code: 0, out: '', err: '', ...result }))
      })
    })
    server.listen(socket).unref()
  }

  get all() {
    return [this.seed, ...this.peers]
  }

  create(name, service, aliases) {
    return new Container(name, this.network.add(name, aliases), this.image, service)
  }

  /** As `docker compose up`, which removes the containers beyond the count all at once. */
  async up() {
    const { peer } = this.project.services()
    const surplus = this.peers.slice(peer.deploy.replicas)
    await Promise.all(surplus.map((container) => container.stop()))
    for (const container of surplus) this.#remove(container)
    this.#addPeers(peer)
    for (const container of this.all) if (!container.isRunning) container.start()
  }

  /** The daemon stops every container, and starts again only those whose restart policy asks for that. */
  async restartDaemon() {
    const running = this.all.filter(({ isRunning }) => isRunning)
    await Promise.all(running.map((container) => container.stop()))
    for (const container of running) if (container.alwaysRestarts) container.start()
  }

  /** Runs a script of the project's folder, whose `docker` commands come to this engine. */
  runScript(name, args) {
    return new Promise((resolve) => {
      execFile(join(this.project.folder, name), args, { env: this.#env }, (error, out, err) =>
        resolve({ code: error?.code ?? 0, out, err }),
      )
    })
  }

  /** Knows only the commands that the project's scripts use. */
  async #docker(args) {
    const line = args.join(' ')
    if (line === 'compose ps --all --quiet peer') return { out: this.peers.map(({ name }) => `${name}\n`).join('') }
    if (line === 'compose up --detach --no-recreate') return this.up()
    const [, verb, name] = /^(exec|stop|rm --volumes) (\S+)/.exec(line) ?? []
    const container = this.peers.find((each) => each.name === name)
    if (!container) throw new Error(`the engine does not know: docker ${line}`)
    if (verb === 'stop') return void (await container.stop())
    if (container.isRunning !== (verb === 'exec'))
      return { code: 1, err: `${name} is in the wrong state for ${verb}\n` }
    return verb === 'exec' ? container.run(args.slice(2).map(this.image.rooted)) : this.#remove(container)
  }

  #addPeers(service) {
    while (this.peers.length < service.deploy.replicas) {
      this.peers.push(this.create(`peer-${++this.#lastNumber}`, service, ['peer']))
    }
  }

  #remove(container) {
    this.peers.splice(this.peers.indexOf(container), 1)
    rmSync(container.volume, { recursive: true })
    container.host.names = [container.name]
    this.network.readdress(container.host)
  }
}
