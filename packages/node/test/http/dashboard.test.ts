import { connect, deriveToken, generateSecret } from '@rangewave/client'
import type { Browser, Page } from 'playwright-core'
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { hasBrowser, launchBrowser } from './browser.js'
import { startServing } from './serving.js'

const MARKUP = '<img src=x onerror="document.title=1"><b>bold</b>'
const PATIENT = { timeout: 30_000 }

describe.skipIf(!hasBrowser)('the dashboard (skipped unless chromium is on PATH)', () => {
  const secret = generateSecret()
  const requested: string[] = []
  const faults: string[] = []
  let peers: Awaited<ReturnType<typeof startServing>>[]
  let db: Awaited<ReturnType<typeof connect<'utf8'>>>
  let browser: Browser
  let page: Page

  const shown = (selector: string) => expect.poll(() => page.locator(selector).allInnerTexts(), PATIENT)

  beforeAll(async () => {
    const launch = launchBrowser()
    const first = await startServing({ secret, replicas: 1, zone: '<b>zone</b>' })
    db = await connect({ peers: first.address, secret })
    await db.putMany(Array.from({ length: 100 }, (_, n) => ({ key: `${MARKUP}${100 + n}`, value: MARKUP })))
    peers = [first, await startServing({ secret, join: first.address })]
    await db.put(Buffer.from('raw\xff', 'latin1'), 'line\nbreak\u202e')
    browser = await launch
    page = await browser.newPage()
    page.on('request', (request) => requested.push(request.url()))
    page.on('pageerror', (error) => faults.push(error.message))
    page.on('console', (message) => /Policy|Trusted/.test(message.text()) && faults.push(message.text()))
    await page.goto(first.url)
  })

  afterAll(() => Promise.all([browser?.close(), db?.close()]))

  test('shows nothing until it has a good token, which it keeps over a reload', async () => {
    await page.getByLabel('Token').fill('wrong')
    await page.keyboard.press('Enter')
    await shown('#health').toEqual(['The token was refused'])
    expect(await page.locator('main').isVisible()).toBe(false)
    await page.getByLabel('Token').fill(deriveToken(secret, 'read'))
    await page.keyboard.press('Enter')
    await shown('#health').toEqual([expect.stringContaining('Healthy')])
    await page.reload()
    await shown('#health').toEqual([expect.stringContaining('Healthy')])
  })

  test('shows ranges, peers and moves, with markup as text', async () => {
    await shown('.range .mono').toEqual(['(start)', expect.stringContaining(MARKUP)])
    await shown('#peers tbody tr').toContainEqual(expect.stringContaining('(<b>zone</b>)'))
    expect(await page.locator('#peers .copy.primary').count()).toBe(2)
    const [from, to] = peers.map(({ id }) => id.slice(-6))
    await shown('#moves tbody tr').toEqual([expect.stringMatching(`join\t${from} → ${to}\t<img`)])
  })

  test('queries a range, with markup and odd bytes as text', async () => {
    await page.getByLabel('Prefix').fill('<img src=x')
    await page.locator('#query').getByLabel('Limit').fill('2')
    await page.locator('#query').getByLabel('Reverse').check()
    await page.getByRole('button', { name: 'Run' }).click()
    await shown('#rows .mono').toEqual([`${MARKUP}199`, MARKUP, `${MARKUP}198`, MARKUP])
    await shown('#summary').toEqual([expect.stringMatching(/^2 of 100 rows/)])
    expect(await page.locator('main img, main b').count()).toBe(0)

    await page.getByLabel('Prefix').fill('raw')
    await page.keyboard.press('Enter')
    await shown('#rows .mono').toEqual(['raw\\xff', 'line\\x0abreak\\u202e'])
  })

  test('follows a prefix, with no more rows than the limit, until it is told to stop', async () => {
    await page.getByLabel('Prefix').fill('live/')
    await page.locator('#query').getByLabel('Reverse').uncheck()
    await page.getByLabel('Follow live').check()
    await shown('#summary').toEqual(['Live: 0 of 0 rows'])
    for (const key of ['live/1', 'live/2', `live/3\n${MARKUP}`]) await db.put(key, MARKUP)
    await shown('#summary').toEqual([`Live: 2 of 3 rows. Last written: live/3\\x0a${MARKUP}`])
    await shown('#rows .mono').toEqual(['live/1', MARKUP, 'live/2', MARKUP])
    await db.del('live/1')
    await shown('#rows .mono').toEqual(['live/2', MARKUP, `live/3\\x0a${MARKUP}`, MARKUP])
    expect(await page.locator('main img, main b').count()).toBe(0)

    const closed = page.waitForEvent('requestfailed', (request) => request.url().includes('v1/watch'))
    await page.getByLabel('Follow live').uncheck()
    await closed
    await shown('#summary').toEqual([expect.stringMatching(/^2 of 2 rows/)])
  })

  test('says how to make an index, and then searches one, with markup as text', async () => {
    await shown('#no-index:visible').toEqual([expect.stringContaining(`curl -X PUT ${peers[0]!.url}v1/indexes/names`)])
    const places = [37.98, 40.94, 9.93].map((lat) =>
      JSON.stringify({ name: MARKUP, '<b>': lat > 10 ? 'GR' : 'CR', lat }),
    )
    await db.putMany(places.map((value, n) => ({ key: `city/${n}`, value })))
    await Promise.all([
      db.createIndex('by-place', { prefix: 'city/', fields: ['<b>', 'lat'] }),
      db.createIndex('names', { prefix: 'city/', text: ['name'] }),
    ])
    const form = page.locator('#search')
    await form.getByLabel('Index').selectOption({ label: 'names' })
    await form.getByLabel('Words').fill('bol*')
    await form.getByRole('button').click()
    await shown('#search-summary').toEqual([expect.stringMatching(/^3 rows, in [\d,]+ ms$/)])

    await form.getByLabel('Index').selectOption({ label: 'by-place' })
    await form.getByLabel('lat =').fill('1')
    await form.getByRole('button').click()
    await shown('#search-summary').toEqual([expect.stringContaining('give a value for <b> too')])
    await form.getByLabel('lat =').clear()
    await form.getByLabel('<b> =').fill('GR')
    await form.getByLabel('From').fill('38')
    await form.getByRole('button').click()
    await shown('#search-rows .mono').toEqual(['city/1', places[1]])
    expect(await page.locator('main img, main b').count()).toBe(0)
  })

  test('shows the progress of a build, and keeps what was typed', async () => {
    const index = { name: 'by-place', prefix: 'city/', fields: ['<b>', 'lat'], unique: false }
    const indexes = [{ ...index, state: 'building', progress: { rows: 1000, total: 4000 } }]
    await page.route('**/v1/indexes', (route) => route.fulfill({ json: { indexes } }))
    await shown('#index option').toEqual(['by-place (building, 25%)'])
    await shown('#index-note').toEqual(['Values of <b>, lat under city/. Building: 1,000 of about 4,000 rows'])
    expect(await page.locator('#search-button').isDisabled()).toBe(true)
    expect(await page.getByLabel('<b> =').inputValue()).toBe('GR')
    await page.unroute('**/v1/indexes')
  })

  test('the heat map warms where the load is', async () => {
    const redAt = (part: number) =>
      page.evaluate<number>(`heat.getContext('2d').getImageData(heat.width * ${part}, 1, 1, 1).data[0]`)
    const contrast = async () => {
      await Promise.all(Array.from({ length: 200 }, () => db.get('z')))
      return (await redAt(0.9)) - (await redAt(0.1))
    }
    await expect.poll(contrast, PATIENT).toBeGreaterThan(150)
  })

  test('says when keys, and then its own peer, are gone', async () => {
    await peers[1]!.stop()
    await shown('#health').toEqual(['Some keys are unavailable'])
    await peers[0]!.stop()
    await shown('#health').toEqual([expect.stringContaining('No status')])
  })

  test('raised no error, and asked its own peer alone', () => {
    expect(faults).toEqual([])
    expect(new Set(requested.map((url) => new URL('/', url).href))).toEqual(new Set([peers[0]!.url]))
  })
})
