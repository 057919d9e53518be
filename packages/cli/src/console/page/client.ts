// Kept for this tab, and taken out of the address bar, where it would show in a screen share.
if (location.hash) sessionStorage.setItem("token", location.hash.slice(1));
history.replaceState(null, "", location.pathname);

export async function call<T>(path: string, body?: string): Promise<T> {
  const response = await fetch(`/api/${path}`, {
    method: body === undefined ? "GET" : "POST",
    headers: { Authorization: `Bearer ${sessionStorage.getItem("token")}` },
    body,
  }).catch(() => {
    throw new Error("The console's command has stopped.");
  });
  if (response.status === 401)
    throw new Error("Open the console with the whole link that the command printed.");
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.detail);
  return answer;
}
