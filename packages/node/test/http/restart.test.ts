// Real clients follow a real process through a clean stop and a crash. These tests need the build.
import { spawn, spawnSync } from 'node:child_process'
import { LocalCluster } from '@rangewave/cli'
import { deriveToken, generateSecret } from '@rangewave/client'
import { expect, onTestFinished, test } from 'vitest'
import { hasBrowser, launchBrowser } from './browser.js'
import { readerOf } from './events.js'
import { send } from './serving.js'

const hasCurl = spawnSync('curl', ['--version']).status === 0
const PATIENT = { timeout: 30_000 }

test.skipIf(!hasBrowser || !hasCurl)(
  'curl, EventSource and the dashboard resume after SIGTERM and kill -9 (skipped unless curl and chromium are on PATH)',
  async () => {
    const secret = generateSecret()
    const token = deriveToken(secret, 'read')
    const cluster = new LocalCluster({
      args: ['--http', '127.0.0.1:0', '--log-level', 'debug'],
      env: { RANGEWAVE_SECRET: secret },
    })
    onTestFinished(() => cluster.close())
    const launching = launchBrowser()
    onTestFinished(async () => (await launching).close())
    const [peer, browser] = await Promise.all([cluster.add(), launching])
    const url = peer.url!
    const watchUrl = `${url}v1/watch?prefix=k/&token=${token}`

    const written: string[] = []
    async function write(): Promise<void> {
      const key = `k/${written.length}`
      const { status } = await send({ url }, `PUT /v1/keys/${key}`, { headers: { Authorization: `Bearer ${secret}` } })
      expect(status).toBe(200)
      written.push(key)
    }
    function curl(lastId = '') {
      const child = spawn('curl', ['-sN', '--noproxy', '*', '-H', `Last-Event-ID: ${lastId}`, watchUrl])
      onTestFinished(() => void child.kill())
      return readerOf(child.stdout)
    }

    const page = await browser.newPage()
    await page.goto(url)
    // The dashboard must also follow with a token that may not go in a URL.
    await page.getByLabel('Token').fill(deriveToken(secret, 'write'))
    await page.keyboard.press('Enter')
    await page.getByLabel('Prefix').fill('k/')
    await page.getByLabel('Follow live').check()
    await page.evaluate(
      `seen = []; new EventSource('${watchUrl}').onmessage = ({ data }) => seen.push(JSON.parse(data))`,
    )
    const inBrowser = () => page.evaluate('seen.flatMap(({ key }) => key ?? [])')
    const inDashboard = () => page.locator('#rows td:first-child').allInnerTexts()
    await expect.poll(() => page.evaluate('seen.length'), PATIENT).toBe(1)

    let stream = curl()
    let last = (await stream.next()).data
    const inCurl: string[] = []
    // At the first restart, no client has seen a change yet.
    for (const end of ['stop', 'kill'] as const) {
      await peer[end]()
      expect((await stream.rest()).map(({ name }) => name)).toEqual(end === 'stop' ? ['error'] : [])
      await expect.poll(() => page.locator('#summary').innerText(), PATIENT).toMatch(/^Not live/)
      // This keeps the browser away until there is a change for it to catch up on.
      await page.context().setOffline(true)
      await peer.start(['--http', new URL(url).host])
      await write()
      await page.context().setOffline(false)
      stream = curl(last.cursor)
      const [missed, ready] = await stream.take(2)
      expect(ready.type).toBe('ready')
      await write()
      last = (await stream.next()).data
      inCurl.push(missed.key, last.key)
      expect(inCurl).toEqual(written)
      await expect.poll(inBrowser, PATIENT).toEqual(written)
      await expect.poll(inDashboard, PATIENT).toEqual(written)
    }
    expect(peer.log).not.toContain(token)
  },
)
