// A client in a process of its own, so that it can sit inside a test network. It ends with its parent.
import { strict as assert } from 'node:assert'
import { setTimeout as sleep } from 'node:timers/promises'
import { connect } from '@rangewave/client'

let db
let load
let tally = freshTally()

function freshTally() {
  return { calls: 0, errors: [], slowestMs: 0 }
}

/** Each key has one driver, which checks that it reads what it last wrote. */
async function drive(keys, pauseMs, isRunning) {
  const written = new Map()
  for (let count = 0; isRunning(); count++) {
    const key = keys[Math.floor(Math.random() * keys.length)]
    const startMs = performance.now()
    try {
      if (count % 4 === 0) {
        written.delete(key)
        await db.put(key, String(count))
        written.set(key, String(count))
      } else {
        const value = await db.get(key)
        if (written.has(key)) assert.equal(value, written.get(key), `a stale read of ${key}`)
      }
    } catch (error) {
      tally.errors.push(error.message)
    }
    tally.calls++
    tally.slowestMs = Math.max(tally.slowestMs, performance.now() - startMs)
    await sleep(pauseMs)
  }
}

const functions = {
  async connect(peers) {
    db = await connect({ peers, secret: process.env.RANGEWAVE_SECRET, timeout: 30_000 })
  },
  status: () => db.status(),

  /** Reads and writes every `step`th key under a prefix. */
  async startLoad({ prefix, step, drivers, pauseMs }) {
    const all = []
    for await (const key of db.keys({ prefix })) all.push(key)
    const keys = all.filter((_, index) => index % step === 0)
    const own = (driver) => keys.filter((_, index) => index % drivers === driver)
    const run = { isOn: true }
    run.done = Promise.all(Array.from({ length: drivers }, (_, driver) => drive(own(driver), pauseMs, () => run.isOn)))
    load = run
    return keys.length
  },
  async stopLoad() {
    load.isOn = false
    await load.done
  },
  /** What the load has seen since this was last called. */
  takeTally() {
    const taken = tally
    tally = freshTally()
    return taken
  },

  /** One of each kind of call, and a watch that stays idle for `idleMs` before its change comes. */
  async tour({ idleMs }) {
    const rows = Array.from({ length: 20_000 }, (_, index) => ({ key: `row/${index}`, value: 'v'.repeat(200) }))
    await db.putMany(rows)
    let scanned = 0
    for await (const { value } of db.range({ prefix: 'row/' })) scanned += Number(value.length === 200)
    assert.equal(scanned, rows.length)
    await db.transaction(async (tx) => tx.put('total', String((await tx.get('row/1')).length)))
    assert.equal(await db.get('total'), '200')
    for await (const event of db.watch({ prefix: 'news/', signal: AbortSignal.timeout(idleMs + 30_000) })) {
      if (event.type === 'ready') void sleep(idleMs).then(() => db.put('news/1', 'fresh'))
      else return assert.equal(event.value, 'fresh')
    }
  },
}

process.on('disconnect', () => process.exit())
process.on('message', async ({ name, argument }) => {
  try {
    process.send({ result: await functions[name](argument) })
  } catch (error) {
    process.send({ error: error.message })
  }
})
