export function byId<T extends HTMLElement = HTMLElement>(id: string): T {
  return document.getElementById(id) as T;
}

/** Strings become text nodes. The page never parses markup, so nothing in a message can become any. */
export function element<K extends keyof HTMLElementTagNameMap>(
  tag: K,
  className: string,
  ...children: (Node | string)[]
): HTMLElementTagNameMap[K] {
  const created = document.createElement(tag);
  if (className) created.className = className;
  created.append(...children);
  return created;
}

export function say(place: HTMLElement, text: string, isError = false): void {
  place.textContent = text;
  place.classList.toggle("error", isError);
}

/** Runs an action with its button disabled, and shows what it throws. */
export async function busy(
  button: HTMLButtonElement,
  place: HTMLElement,
  action: () => Promise<void>,
): Promise<void> {
  button.disabled = true;
  try {
    await action();
  } catch (error) {
    say(place, (error as Error).message, true);
  } finally {
    button.disabled = false;
  }
}
