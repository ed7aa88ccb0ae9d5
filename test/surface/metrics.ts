import type { Client } from '../../src/index.js'
import type { HttpAccess } from './http.js'

/** The labels whose values are a fixed set. Those of the others depend on the traffic. */
const FIXED_LABELS = ['reason', 'range', 'route']

/** One request in 16 is timed, so the odds that none of these is are below one in 10^14. */
const READS = 512

/** Lists each metric with its type and labels. A series appears only once it has counted something. */
export async function listMetrics(
  { url, secret }: HttpAccess,
  readOnly: Client<Uint8Array, Uint8Array>,
): Promise<string[]> {
  // The scraped peer founded the cluster, so it owns the first key.
  const key = Buffer.of(0)
  // One at a time, since gets that are made together share a request.
  for (let read = 0; read < READS; read++) await readOnly.get(key)
  await readOnly.put(key, key).catch(() => 'refused, which counts as a failure')

  const response = await fetch(`${url}/metrics`, { headers: { authorization: `Bearer ${secret}` } })
  const text = await response.text()
  const facts = [...text.matchAll(/^# TYPE (\w+) (\w+)$/gm)].map(([, name, type]) => `${name} is a ${type}`)
  for (const [, name, labels = ''] of text.matchAll(/^(\w+)\{(.*)\} /gm)) {
    for (const [pair, label = ''] of labels.matchAll(/(\w+)="[^"]*"/g)) {
      facts.push(`${name} has the label ${FIXED_LABELS.includes(label) ? pair : label}`)
    }
  }
  return facts
}
