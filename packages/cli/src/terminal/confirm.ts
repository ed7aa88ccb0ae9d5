import { createInterface } from 'node:readline'
import { No } from './exit.js'
import { say } from './output.js'

/** Asks on stderr before something that cannot be undone, and fails unless stdin says yes. */
export async function confirm(question: string): Promise<void> {
  process.stderr.write(`${question} Type yes to go on: `)
  const answers = createInterface({ input: process.stdin })[Symbol.asyncIterator]()
  const answer = await answers.next()
  if (answer.done || !process.stdin.isTTY) say('')
  if (answer.done) throw new No('nothing was changed; to go on without being asked, pass --yes')
  if (!/^y(es)?$/i.test(answer.value.trim())) throw new No('nothing was changed')
}
