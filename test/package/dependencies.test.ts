import { readdirSync, readFileSync } from 'node:fs'
import { isBuiltin } from 'node:module'
import { dirname, join, resolve } from 'node:path'
import { fileURLToPath } from 'node:url'
import ts from 'typescript'
import { expect, test } from 'vitest'

const root = fileURLToPath(new URL('../..', import.meta.url))
const manifest = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8')) as {
  dependencies: Record<string, string>
  devDependencies: Record<string, string>
  bundleDependencies: string[]
  exports: Record<string, { types?: string }>
}
const dependencies = Object.keys(manifest.dependencies).sort()

function specifiersIn(file: string): string[] {
  const text = readFileSync(file, 'utf8')
  const required = [...text.matchAll(/createRequire\(import\.meta\.url\)\(['"](.+?)['"]\)/g)].map((match) => match[1]!)
  return [...ts.preProcessFile(text, true, true).importedFiles.map(({ fileName }) => fileName), ...required]
}

function packagesAmong(specifiers: string[]): string[] {
  const bare = specifiers.filter((specifier) => !specifier.startsWith('.') && !isBuiltin(specifier))
  return [...new Set(bare.map((specifier) => /^(@[^/]+\/)?[^/]+/.exec(specifier)![0]))].sort()
}

test('the built code imports every dependency, and no other package', () => {
  const folders = [root, ...manifest.bundleDependencies.map((name) => join(root, 'node_modules', name))]
  const files = folders.flatMap((folder) =>
    readdirSync(join(folder, 'dist'), { recursive: true, encoding: 'utf8' })
      .filter((file) => file.endsWith('.js'))
      .map((file) => join(folder, 'dist', file)),
  )
  expect(packagesAmong(files.flatMap(specifiersIn))).toEqual(dependencies)
})

test("the declarations that a user's compiler reaches import only dependencies", () => {
  const options = { module: ts.ModuleKind.NodeNext }
  const files = new Set(Object.values(manifest.exports).flatMap(({ types }) => (types ? resolve(root, types) : [])))
  const specifiers: string[] = []
  for (const file of files) {
    for (const specifier of specifiersIn(file)) {
      specifiers.push(specifier)
      if (!/^(\.|@rangewave\/)/.test(specifier)) continue
      const found = ts.resolveModuleName(specifier, file, options, ts.sys).resolvedModule
      expect(found, `${specifier} from ${dirname(file)}`).toBeDefined()
      files.add(found!.resolvedFileName)
    }
  }
  expect(packagesAmong(specifiers)).toContain('abstract-level')
  expect(packagesAmong(specifiers).filter((name) => !dependencies.includes(name))).toEqual([])
})

test('what the libp2p bundle imports is pinned to one version', () => {
  const bundled = packagesAmong(specifiersIn(join(root, 'packages/client/src/libp2p/libraries.ts')))
  expect(bundled).toContain('libp2p')
  for (const name of bundled) expect(manifest.devDependencies[name], name).toMatch(/^\d+\.\d+\.\d+$/)
})
