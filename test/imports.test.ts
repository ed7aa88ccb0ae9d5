import { readdirSync, readFileSync } from 'node:fs'
import { dirname, join, relative } from 'node:path'
import { fileURLToPath } from 'node:url'
import { expect, test } from 'vitest'

// ESLint keeps the packages in order. This looks inside each, and counts type-only and dynamic imports too.
const PACKAGES = fileURLToPath(new URL('../packages', import.meta.url))

type Edge = [from: string, to: string]

function importsIn(folder: string): Edge[] {
  const names = readdirSync(folder, { recursive: true, encoding: 'utf8' }).filter((name) => name.endsWith('.ts'))
  return names.flatMap((name) => {
    const file = join(folder, name)
    const targets = [...readFileSync(file, 'utf8').matchAll(/(?:from |import |import\()'(\.[^']+)\.js'/g)]
    return targets.map(([, to]): Edge => [
      relative(PACKAGES, file),
      relative(PACKAGES, join(dirname(file), `${to}.ts`)),
    ])
  })
}

/** What is left once every edge that nothing leads to, or that leads nowhere, is peeled off. */
function cycles(edges: Edge[]): string[] {
  const [sources, targets] = [new Set(edges.map(([from]) => from)), new Set(edges.map(([, to]) => to))]
  const inner = edges.filter(([from, to]) => targets.has(from) && sources.has(to))
  return inner.length < edges.length ? cycles(inner) : [...new Set(inner.map((edge) => edge.join(' → ')))]
}

const imports = [...readdirSync(PACKAGES), 'node/dashboard'].flatMap((name) => importsIn(join(PACKAGES, name, 'src')))

test('no file imports itself, however indirectly', () => {
  const [from, to] = imports[0]!
  expect(cycles(imports)).toEqual([])
  expect(cycles([...imports, [to, from]])).toContain(`${from} → ${to}`)
})

test("a package's folders import one way", () => {
  const between = imports.map(([from, to]): Edge => [dirname(from), dirname(to)]).filter(([from, to]) => from !== to)
  expect(cycles(between)).toEqual([])
})
