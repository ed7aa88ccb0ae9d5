// Preloaded into a released peer by kill-point.ts, which sends it these orders and waits for the answers.
import { intercept } from './release-internals.js'

const { searchParams } = new URL(import.meta.url)
let patterns = JSON.parse(searchParams.get('patterns'))

const matches = (command, pattern) => Object.entries(pattern).every(([field, value]) => command[field] === value)

const synced = await intercept(searchParams.get('root'), {
  holdsBack(command) {
    const index = patterns.findIndex((pattern) => matches(command, pattern))
    if (index === 0) process.send('reached')
    return index >= 0
  },
  followersWait: () => patterns.length > 0,
})

process.on('message', async (order) => {
  if (order.patterns) patterns = order.patterns
  await synced()
  process.send('done')
})
