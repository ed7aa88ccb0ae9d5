import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { mkdtempSync, rmSync } from 'node:fs'
import { createConnection } from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { parsePlace } from '@rangewave/client'
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest'
import { type Client, connect } from '../src/index.js'
import { failure, rangewave, spawnCommand } from './command.js'

const OPEN_FILES = 160

describe.runIf(process.platform === 'linux')(`with a peer that may open ${OPEN_FILES} files`, () => {
  let db: Client
  let address: string
  let log = ''
  let stop: () => Promise<void>

  beforeAll(async () => {
    const data = mkdtempSync(join(tmpdir(), 'rangewave-limits-'))
    const args = ['start', '--data', data, '--listen', '127.0.0.1:0', '--http', '127.0.0.1:0']
    const peer = spawnCommand(args, {}, `ulimit -n ${OPEN_FILES} && exec "$@"`)
    const closed = once(peer, 'close')
    stop = async () => {
      peer.kill('SIGKILL')
      await closed
      rmSync(data, { recursive: true })
    }
    peer.stderr.on('data', (text) => (log += text))
    address = String(await once(peer.stdout, 'data')).replace(/^ready |\n$/g, '')
    db = await connect({ peers: [address], timeout: 60_000 })
  })
  afterAll(async () => {
    await db.close()
    await stop()
  })

  const inShell = (args: string[], shell: string) => rangewave(args, { shell, env: { RANGEWAVE_PEER: address } })

  test('idle clients on both ports are turned away, and LevelDB can still open files', async () => {
    await db.put('before', '')
    expect(log).toMatch(/"limit":160.*raise ulimit -n/)
    const ports = [Number(/"url":"http:.*:(\d+)/.exec(log)?.[1]), parsePlace(address.split('/p2p/')[0]!).port]
    for (const port of ports) {
      const sockets = Array.from({ length: OPEN_FILES }, () => createConnection(port, '127.0.0.1'))
      onTestFinished(() => sockets.forEach((socket) => socket.destroy()))
      await new Promise((closed) =>
        sockets.forEach((socket) => socket.on('error', closed).on('close', closed).resume()),
      )
    }
    // More than LevelDB's write buffer holds, so that it starts a new log.
    const value = randomBytes(2 ** 19).toString('hex')
    for (let n = 0; n < 10; n++) await db.put(`big/${n}`, value)
    expect(await db.count({ prefix: 'big/' })).toBe(10)
  })

  test('a limit too low to load the command gives one line', async () => {
    expect(await inShell(['count'], 'ulimit -n 32 && exec "$@"')).toMatchObject(failure(2, /open files.*ulimit -n/))
  })

  // Which file Node fails to open is a matter of timing, so the test above meets this case only now and then.
  test('a missing module is put down to the limit only where that is low', async () => {
    const module = new URL('../packages/cli/dist/terminal/open-files.js', import.meta.url)
    const script = `import("${module}").then((m) => console.log(m.isOutOfFiles({ code: "ERR_MODULE_NOT_FOUND" })))`
    const answerAt = async (limit: number) => (await inShell([], `ulimit -n ${limit} && "$1" -e '${script}'`)).out
    expect(await Promise.all([answerAt(32), answerAt(1024)])).toEqual(['true\n', 'false\n'])
  })

  test('a full stdout is named', async () => {
    expect(await inShell(['secret'], '"$@" > /dev/full')).toMatchObject(failure(2, /stdout: no space left/))
  })

  test('an argument or variable that is not UTF-8 is refused, and a real U+FFFD is not', async () => {
    const [argument, variable, real, underNpx] = await Promise.all([
      inShell(['put'], String.raw`"$@" "$(printf 'raw/\376')" ''`),
      inShell(['count'], String.raw`RANGEWAVE_SECRET_FILE="$(printf '\376')" "$@"`),
      inShell(['put', 'raw/\ufffd', ''], 'RANGEWAVE_ZONE=\ufffd "$@"'),
      inShell(['get', 'raw/\ufffd'], `npm_command=exec npm_lifecycle_script="'rangewave'" "$@"`),
    ])
    expect(argument).toMatchObject(failure(2, /argument 2 is not UTF-8.*--hex/))
    expect(variable).toMatchObject(failure(2, /RANGEWAVE_SECRET_FILE is not UTF-8/))
    expect(underNpx).toMatchObject(failure(2, /may stand for bytes.*--hex/))
    expect(real.code).toBe(0)
    expect(await db.get('raw/\ufffd')).toBe('')
  })
})
