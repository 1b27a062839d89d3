"""The data of the pretrained tasks. All of it comes with a package, so nothing but the models is downloaded.

- Text is Python's own reference manual, from `pydoc_data`.
- Images are the handwritten digits of Alpaydin and Kaynak, from scikit-learn.
- Speech is Allison Smith's telephone prompts (CC BY-SA 3.0), from Debian's `asterisk-core-sounds-en` packages.
"""

import gzip
import random
import re
import wave
from pathlib import Path
from pydoc_data.topics import topics

import numpy as np
import torch
import torch.nn.functional as F
from scipy.signal import resample_poly
from sklearn.datasets import load_digits

RECORDINGS = Path("/usr/share/asterisk/sounds/en_US_f_Allison")
TRANSCRIPTS = Path("/usr/share/doc/asterisk-core-sounds-en/core-sounds-en.txt.gz")
SAMPLING_RATE = 16_000


def shuffled(rows):
    """Return the rows in an order that is random, and the same in every run."""
    rows = list(rows)
    random.Random(0).shuffle(rows)
    return rows


def phrases(words):
    """Return the first `words` words of each of the manual's clauses that has no code among them."""
    starts = (clause.split()[:words] for text in topics.values() for clause in re.split(r"[.,;:]\s", text))
    return shuffled(
        sorted({" ".join(each) for each in starts if len(each) == words and "".join(each).isalpha()})
    )


def paragraphs():
    """Return the manual's paragraphs of prose, each on one line."""
    every = {" ".join(each.split()) for text in topics.values() for each in text.split("\n\n")}
    return shuffled(sorted(each for each in every if len(each) > 200))


def backwards(phrase):
    """Return the phrase with its words in reverse order."""
    return " ".join(reversed(phrase.split()))


def digits(side):
    """Return RGB images of `side` pixels, and the digit that each shows."""
    loaded = load_digits()
    order = shuffled(range(len(loaded.target)))
    images = torch.tensor(loaded.images[order], dtype=torch.float32)[:, None] / 8 - 1
    images = F.interpolate(images, side, mode="bilinear").expand(-1, 3, -1, -1)
    return images, torch.tensor(loaded.target[order])


def spoken_prompts(seconds):
    """Return the recordings of at most `seconds`, each with its words in capitals."""
    if not (RECORDINGS.is_dir() and TRANSCRIPTS.is_file()):
        raise SystemExit(
            "The speech task needs recordings. "
            "Run `apt-get install asterisk-core-sounds-en asterisk-core-sounds-en-wav`."
        )
    prompts = []
    for name, text in re.findall(
        r"^([\w/-]+): ([A-Za-z .,']+)$", gzip.decompress(TRANSCRIPTS.read_bytes()).decode(), re.M
    ):
        if (path := RECORDINGS / f"{name}.wav").is_file():
            with wave.open(str(path)) as file:
                samples = np.frombuffer(file.readframes(file.getnframes()), np.int16) / 2**15
                sound = resample_poly(samples, SAMPLING_RATE, file.getframerate())
            if len(sound) <= seconds * SAMPLING_RATE:
                prompts.append((sound, re.sub(r"[.,]", "", text).upper()))
    return shuffled(prompts)
