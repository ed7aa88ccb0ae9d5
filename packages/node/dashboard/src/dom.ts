// All that the page shows goes in through these, as text nodes. Nothing is ever parsed as markup.
export type Content = Node | string

export function byId<E extends HTMLElement = HTMLElement>(id: string): E {
  return document.getElementById(id) as E
}

export function element(tag: string, className: string, ...children: Content[]): HTMLElement {
  const made = Object.assign(document.createElement(tag), { className })
  made.append(...children)
  return made
}

/** A heading that starts with `>` is of a column of numbers. */
export function table(headings: readonly string[], rows: readonly Content[][]): HTMLElement {
  const line = (tag: string, cells: readonly Content[]): HTMLElement =>
    element('tr', '', ...cells.map((cell, at) => element(tag, headings[at]?.startsWith('>') ? 'number' : '', cell)))
  const head = line(
    'th',
    headings.map((heading) => heading.replace(/^>/, '')),
  )
  return element('table', '', element('thead', '', head), element('tbody', '', ...rows.map((row) => line('td', row))))
}

export function mono(text: string): HTMLElement {
  return element('span', 'mono', text)
}
