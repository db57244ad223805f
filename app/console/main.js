// The console. The address names the open job, so a reload, a bookmark and Back all work.

import { reopenDataset, startData } from "./data.js";
import { byId } from "./dom.js";
import { markOpenJob, startHistory } from "./history.js";
import { closeJob, openJob } from "./job.js";
import { askForKey } from "./key.js";
import { fillForm, startModel } from "./model.js";

let justSubmitted = null;

async function restoreModel(job) {
  if (job.id === justSubmitted) {
    justSubmitted = null;
    return;
  }
  await reopenDataset(job.dataset);
  if (location.hash === `#${job.id}`) fillForm(job.spec);
}

function followAddress() {
  markOpenJob();
  if (location.hash.length > 1) openJob(location.hash.slice(1), restoreModel);
  else closeJob();
}

startData();
startModel((job) => {
  justSubmitted = job.id;
  location.hash = job.id;
});
startHistory();
window.onhashchange = followAddress;
followAddress();

// Another key may see other data, so nothing shown under the old one stays.
byId("key-open").onclick = async () => (await askForKey(false)) && location.reload();
