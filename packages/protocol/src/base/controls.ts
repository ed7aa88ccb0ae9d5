import { type Key, keyText } from './keys.js'

/** What can drive a terminal: C0, DEL and C1, the marks that reorder text, and the Unicode line separators. */
export const CONTROLS = /[\p{Cc}\p{Bidi_Control}\u2028\u2029]/gu

export function unicodeEscape(char: string): string {
  return `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`
}

/** The same lines of JSON, safe to print. `JSON.stringify` escapes only C0. */
export function escapeControlsInJson(json: string): string {
  return json.replace(CONTROLS, (char) => (char === '\n' ? char : unicodeEscape(char)))
}

const SHOWN_KEY_CHARS_MAX = 100

/** A key as a message shows it. */
export function quotedKey(key: Key): string {
  return escapeControlsInJson(JSON.stringify(keyText(key).slice(0, SHOWN_KEY_CHARS_MAX)))
}
