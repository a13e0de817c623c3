// Uses the status page as a person would, and prints what it shows: CHROMIUM URL TOKEN SCREENSHOT.
"use strict";
const { chromium } = require("playwright-core");

const [executablePath, url, password, screenshot] = process.argv.slice(2);

async function main() {
  const browser = await chromium.launch({ executablePath, args: ["--disable-gpu", "--disable-quic"] });
  const page = await browser.newPage({ httpCredentials: { username: "me", password }, viewport: { width: 1150, height: 800 } });
  const problems = [];
  page.on("pageerror", (error) => problems.push(error.message));
  page.on("dialog", (dialog) => (problems.push("a dialog opened"), dialog.dismiss()));
  page.on("request", (request) => request.url().startsWith(url) || problems.push(request.url()));
  // The miss below is logged too.
  page.on("console", (message) => message.text().includes("404") || problems.push(message.text()));
  await page.goto(url);

  const card = (name) => page.locator(`[data-table=${name}]`);
  async function lookUp(name, key, awaited) {
    await card(name).getByLabel("Key", { exact: true }).fill(key);
    await card(name).getByRole("button").click();
    return card(name).locator("pre", { hasText: awaited }).innerText();
  }
  const seen = { problems };
  await card("users").getByLabel("Look up by").selectOption("team");
  seen.by = await lookUp("users", "red", "Grace");
  await card("users").getByLabel("Look up by").selectOption("");
  seen.large = await lookUp("users", "-9007199254740993", "Edsger");
  seen.miss = await lookUp("marked", "<b>no</b>", "no row");
  seen.markup = await lookUp("marked", "<b>key</b>", "img");
  await card("users").locator(".peak", { hasText: /peak [1-9]/ }).waitFor();
  for (const name of ["users", "marked"]) await card(name).locator(".history .served").waitFor();

  for (const name of ["users", "marked", "late"]) seen[name] = await card(name).innerText();
  seen.summary = await page.getByRole("status").innerText();
  seen.versions = await card("marked").locator(".history td:first-child").allInnerTexts();
  seen.elements = await page.locator("main :is(b, i, u, img)").count();
  seen.chart = await card("users").locator("path.hits").evaluate((path) => path.getBBox().height);
  await page.screenshot({ path: screenshot, fullPage: true });
  await browser.close();
  console.log(JSON.stringify(seen));
}

main();
