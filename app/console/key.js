// The API key, kept for as long as the tab is open.

import { byId } from "./dom.js";

const STORED = "taubands.key";
let asking = null;

export const apiKey = () => sessionStorage.getItem(STORED) ?? "";

function reason(refused) {
  if (!refused) return "Enter a key if this service asks for one.";
  return apiKey() ? "The service did not accept that key." : "This service needs a key. Ask its operator for one.";
}

/** Resolves to whether a key was entered. Requests that are refused together share one dialog. */
export function askForKey(refused) {
  asking ??= new Promise((resolve) => {
    const dialog = byId("key-dialog");
    byId("key-note").textContent = reason(refused);
    byId("key").value = apiKey();
    dialog.returnValue = "";
    dialog.onclose = () => {
      const saved = dialog.returnValue === "save";
      if (saved) sessionStorage.setItem(STORED, byId("key").value.trim());
      asking = null;
      resolve(saved);
    };
    dialog.showModal();
    byId("key").select();
  });
  return asking;
}
