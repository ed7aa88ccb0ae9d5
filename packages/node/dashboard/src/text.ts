const WHOLE = new Intl.NumberFormat('en', { maximumFractionDigits: 0 })
const COMPACT = new Intl.NumberFormat('en', { notation: 'compact' })
const STRICT_UTF8 = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true })

export function whole(value: number): string {
  return WHOLE.format(value)
}

export function compact(value: number): string {
  return COMPACT.format(Math.round(value))
}

export function size(bytes: number): string {
  const units = ['B', 'KiB', 'MiB', 'GiB']
  let scaled = bytes
  for (; scaled >= 1024 && units.length > 1; scaled /= 1024) units.shift()
  return `${Number(scaled.toFixed(scaled < 100 ? 1 : 0))} ${units[0]}`
}

export function plural(count: number, noun: string): string {
  return `${whole(count)} ${noun}${count === 1 ? '' : 's'}`
}

export function ago(ageMs: number): string {
  const seconds = Math.round(ageMs / 1000)
  if (seconds < 120) return `${seconds} s ago`
  return seconds < 7200 ? `${Math.round(seconds / 60)} min ago` : `${Math.round(seconds / 3600)} h ago`
}

/** The same last six characters as `rangewave status` shows. */
export function peerName(id: string | null): string {
  return id?.slice(-6) ?? 'none'
}

/** Characters that would hide or reorder the text around them are shown as escapes. */
export function visible(text: string, charsMax: number): string {
  const cut = text.length > charsMax ? `${text.slice(0, charsMax)}…` : text
  return cut.replace(/[\p{Cc}\p{Bidi_Control}]/gu, escape)
}

/** Takes one character for each byte. */
export function bytesText(bytes: string): string {
  try {
    return STRICT_UTF8.decode(Uint8Array.from(bytes, (char) => char.charCodeAt(0)))
  } catch {
    return bytes.replace(/[^ -~]/g, escape)
  }
}

export function boundText(hex: string, charsMax: number): string {
  const bytes = hex.replace(/../g, (pair) => String.fromCharCode(parseInt(pair, 16)))
  return hex === '' ? '(start)' : visible(bytesText(bytes), charsMax)
}

function escape(char: string): string {
  const code = char.charCodeAt(0)
  return code > 0xff ? `\\u${code.toString(16).padStart(4, '0')}` : `\\x${code.toString(16).padStart(2, '0')}`
}
