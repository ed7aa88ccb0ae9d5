import { readdir, readFile } from 'node:fs/promises'
import { extname } from 'node:path'
import type { App } from './context.js'

const FOLDERS = ['public', 'dist'].map((name) => new URL(`../../dashboard/${name}/`, import.meta.url))

const TYPES: Record<string, string> = {
  '.html': 'text/html; charset=utf-8',
  '.css': 'text/css; charset=utf-8',
  '.js': 'text/javascript; charset=utf-8',
  '.svg': 'image/svg+xml',
}

/** Only the page's own files may run or load, and no script may turn a string into markup. */
const POLICY = [
  "default-src 'none'",
  ...['script', 'style', 'img', 'connect'].map((kind) => `${kind}-src 'self'`),
  ...['base-uri', 'form-action', 'frame-ancestors'].map((directive) => `${directive} 'none'`),
  "require-trusted-types-for 'script'",
].join('; ')

/** The files hold no data, so they need no token. Each has a route of its own, and no request names a path on disk. */
export async function routeDashboard(app: App): Promise<void> {
  for (const folder of FOLDERS) {
    for (const name of await readdir(folder)) {
      const type = TYPES[extname(name)]
      if (type === undefined) continue
      const text = await readFile(new URL(name, folder), 'utf8')
      const headers = { 'Content-Type': type, 'Content-Security-Policy': POLICY }
      app.get(name === 'index.html' ? '/' : `/${name}`, (exchange) => exchange.body(text, 200, headers))
    }
  }
}
