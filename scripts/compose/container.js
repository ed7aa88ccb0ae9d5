import { execFileSync, spawn } from 'node:child_process'
import { once } from 'node:events'

const RUN_TIMEOUT_MS = 120_000

/** One container of a compose service: the image's user, command and environment, on a host and volume of its own. */
export class Container {
  /** What its main process has written, over all its runs. */
  output = ''
  /** How often its restart policy has started it again. */
  restarts = 0
  isRunning = false
  #main

  constructor(name, host, image, service) {
    Object.assign(this, { name, host, image, service, volume: `${image.volume}-${name}` })
    execFileSync('cp', ['-a', image.volume, this.volume])
  }

  get alwaysRestarts() {
    return ['always', 'unless-stopped'].includes(this.service.restart)
  }

  start() {
    const { entrypoint, command } = this.service
    const words = entrypoint
      ? [...entrypoint, ...(command ?? [])]
      : [...this.image.entrypoint, ...(command ?? this.image.command)]
    const child = this.#spawn(words.map(this.image.rooted), {})
    for (const stream of [child.stdout, child.stderr]) stream.on('data', (text) => (this.output += text))
    this.#main = { child, exited: once(child, 'close') }
    this.isRunning = true
    child.once('close', (code) => {
      this.isRunning &&= this.alwaysRestarts || (this.service.restart === 'on-failure' && code !== 0)
      if (!this.isRunning) return
      this.restarts++
      this.start()
    })
  }

  /** Gives the exit code. */
  async stop(signal = 'SIGTERM') {
    this.isRunning = false
    this.#main?.child.kill(signal)
    return (await this.#main?.exited)?.[0]
  }

  /** As `docker exec`. */
  async run(words, { env = {}, input } = {}) {
    const child = this.#spawn(words, env, RUN_TIMEOUT_MS)
    const result = { out: '', err: '' }
    child.stdin.on('error', () => {}).end(input)
    child.stdout.on('data', (text) => (result.out += text))
    child.stderr.on('data', (text) => (result.err += text))
    const [code] = await once(child, 'close')
    return { code, ...result }
  }

  async isHealthy() {
    return (await this.run(this.image.healthCheck)).code === 0
  }

  #spawn(words, moreEnv, timeout) {
    const { host, image, service, volume } = this
    const [user, group] = image.user
    // `ip netns exec` gives the process mounts of its own, so the volume shows in this container alone.
    const mount = [
      'sh',
      '-c',
      'mount --bind "$0" "$1" && cd "$2" && shift 2 && exec "$@"',
      volume,
      image.volume,
      image.workdir,
    ]
    const drop = [
      'setpriv',
      '--reuid',
      user,
      '--regid',
      group,
      '--clear-groups',
      '--no-new-privs',
      '--pdeathsig',
      'KILL',
    ]
    const [program, ...args] = [...host.wrapper, ...mount, ...drop, ...words]
    return spawn(program, args, { env: { ...image.env, ...service.environment, ...moreEnv }, timeout })
  }
}
