// Sample documents, with the same structure as httpbin's but different text. Also one image in four formats: 64 by 64
// pixels, with two red and two white squares.
import type { Reply } from '../../../model/reply/reply.ts';
import type { HttpbinEndpoint } from '../endpoint.ts';
import { createJsonReply } from '../json.ts';

/** Returns a complete HTML page that also uses `title` as its heading. */
export function renderHtmlPage(title: string, content: string): string {
  return `<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<title>${title}</title>
</head>
<body>
<h1>${title}</h1>
${content}
</body>
</html>
`;
}

const SAMPLE_HTML = `<div>
<p>The gym opens at six. By then the ropes have been tightened, the canvas swept and the clock wound, and the
first pair are already circling each other under the lamps. Nobody keeps score at this hour.</p>
<p>A good partner throws the punch that you will meet on the night, only slower, and throws it again until you
do not have to think. Then the bell goes, and you change places.</p>
</div>`;

/** `/html`: returns a sample HTML page. */
export const handleHtml: HttpbinEndpoint = () => ({
  html: renderHtmlPage('Morning at the Gym', SAMPLE_HTML),
});

const UNICODE_SAMPLE_HTML = `<pre>
Two bytes:   Grüße, señor, żółć, Ελληνικά, кириллица, עברית, العربية
Three bytes: € “quoted” ∮ ∑ √ ≠ ┌─┐ हिन्दी ไทย 日本語 한국어
Four bytes:  𝄞 𐌰𐌱 🥊
Combining:   e\u0301 is not \u00e9
</pre>`;

/** `/encoding/utf8`: returns an HTML page with multi-byte UTF-8 characters. */
export const handleUtf8Page: HttpbinEndpoint = () => ({
  html: renderHtmlPage('Unicode Demo', UNICODE_SAMPLE_HTML),
});

const renderChoiceInputs = (type: string, name: string, values: string[]): string =>
  values
    .map((value) => `<label><input type="${type}" name="${name}" value="${value}"> ${value}</label>`)
    .join('\n');

const ORDER_FORM_HTML = `<form method="post" action="/post">
<p><label>Name <input name="custname"></label></p>
<p><label>Phone <input type="tel" name="custtel"></label></p>
<p><label>Email <input type="email" name="custemail"></label></p>
<fieldset><legend>Size</legend>
${renderChoiceInputs('radio', 'size', ['small', 'medium', 'large'])}
</fieldset>
<fieldset><legend>Toppings</legend>
${renderChoiceInputs('checkbox', 'topping', ['bacon', 'cheese', 'onion', 'mushroom'])}
</fieldset>
<p><label>Deliver at <input type="time" name="delivery"></label></p>
<p><label>Comments <textarea name="comments"></textarea></label></p>
<p><button>Submit order</button></p>
</form>`;

/** `/forms/post`: returns an HTML form that posts to `/post`. */
export const handleFormPage: HttpbinEndpoint = () => ({
  html: renderHtmlPage('Order a Pizza', ORDER_FORM_HTML),
});

/** `/json`: returns a sample JSON document. */
export const handleJson: HttpbinEndpoint = () =>
  createJsonReply({
    slideshow: {
      author: 'The Coach',
      date: 'Monday',
      title: 'First Lessons',
      slides: [
        { title: 'Keep your guard up', type: 'all' },
        {
          title: 'Footwork',
          type: 'all',
          items: ['Step <em>before</em> you punch', 'Never cross your feet'],
        },
      ],
    },
  });

const SLIDESHOW_XML = `<?xml version="1.0" encoding="us-ascii"?>
<!-- The same slides as in /json -->
<slideshow title="First Lessons" date="Monday" author="The Coach">
  <slide type="all">
    <title>Keep your guard up</title>
  </slide>
  <slide type="all">
    <title>Footwork</title>
    <item>Step <em>before</em> you punch</item>
    <item/>
    <item>Never cross your feet</item>
  </slide>
</slideshow>
`;

function createStaticEndpoint(contentType: string, body: string): HttpbinEndpoint {
  return () => ({ headers: { 'Content-Type': contentType }, body });
}

/** `/xml`: returns a sample XML document. */
export const handleXml = createStaticEndpoint('application/xml', SLIDESHOW_XML);

/** `/robots.txt`: disallows `/deny`. */
export const handleRobotsTxt = createStaticEndpoint('text/plain', 'User-agent: *\nDisallow: /deny\n');

/** `/deny`: the page that `/robots.txt` disallows. */
export const handleDeny = createStaticEndpoint(
  'text/plain',
  'robots.txt asks crawlers to stay away from this page.\n',
);

const PNG_BASE64 = `
iVBORw0KGgoAAAANSUhEUgAAAEAAAABAAQMAAACQp+OdAAAABlBMVEX///+yIiLhyv7EAAAAFklEQVR42mP4DwQMIDDKwMoYDQi8
DADzAv8Bj1XAKAAAAABJRU5ErkJggg==`;
const JPEG_BASE64 = `
/9j/4AAQSkZJRgABAQAAAQABAAD/2wBDAAgGBgcGBQgHBwcJCQgKDBQNDAsLDBkSEw8UHRofHh0aHBwgJC4nICIsIxwcKDcpLDAx
NDQ0Hyc5PTgyPC4zNDL/2wBDAQkJCQwLDBgNDRgyIRwhMjIyMjIyMjIyMjIyMjIyMjIyMjIyMjIyMjIyMjIyMjIyMjIyMjIyMjIy
MjIyMjIyMjL/wAARCABAAEADASIAAhEBAxEB/8QAFgABAQEAAAAAAAAAAAAAAAAAAAgG/8QAFBABAAAAAAAAAAAAAAAAAAAAAP/E
ABYBAQEBAAAAAAAAAAAAAAAAAAAFB//EABQRAQAAAAAAAAAAAAAAAAAAAAD/2gAMAwEAAhEDEQA/AMYAlNAAAVkAqs/AASaAlNAA
AVkAqs/AAAAAASaAlNAAAVkAqs/AASaAlNAAAf/Z`;
const WEBP_BASE64 = `
UklGRi4AAABXRUJQVlA4TCEAAAAvP8APAA/wkf/P/n/kf/7jAWLBZP7SIfRG9D+q4BuqvgEA`;
const SVG = `<svg xmlns="http://www.w3.org/2000/svg" width="64" height="64" viewBox="0 0 64 64">
  <title>Two red squares and two white ones</title>
  <rect width="64" height="64" fill="#fff"/>
  <path d="M0 0h32v32H0zM32 32h32v32H32z" fill="#b22222"/>
</svg>
`;

/** The image bytes by media type, in httpbin's order of preference. */
const IMAGES = {
  'image/webp': Buffer.from(WEBP_BASE64, 'base64'),
  'image/svg+xml': Buffer.from(SVG),
  'image/jpeg': Buffer.from(JPEG_BASE64, 'base64'),
  'image/png': Buffer.from(PNG_BASE64, 'base64'),
};

type ImageType = keyof typeof IMAGES;

const IMAGE_TYPES = Object.keys(IMAGES) as ImageType[];

/** The 406 reply of `/image` and `/status/406`. */
export const NOT_ACCEPTABLE_REPLY: Reply = {
  status: 406,
  json: { message: 'Client did not request a supported media type.', accept: [...IMAGE_TYPES, 'image/*'] },
};

/** Creates the endpoint for `/image/png`, `/image/jpeg`, `/image/webp` or `/image/svg`. */
export function createImageEndpoint(type: ImageType): () => Reply {
  return () => ({ headers: { 'Content-Type': type }, body: IMAGES[type] });
}

/**
 * `/image`: selects a format by `Accept`. As in httpbin, `q` values are ignored, and the any-type wildcard alone gets a
 * 406.
 */
export const handleImage: HttpbinEndpoint = ({ headers }) => {
  const accept = headers.accept?.toLowerCase() ?? 'image/*';
  const type = IMAGE_TYPES.find((candidate) => accept.includes(candidate));
  return type || accept.includes('image/*')
    ? createImageEndpoint(type ?? 'image/png')()
    : NOT_ACCEPTABLE_REPLY;
};
