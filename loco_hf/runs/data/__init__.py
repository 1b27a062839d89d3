"""The path from a user's files or a Hub data set to token ids and labels.

Each step has its modules:

1. `splits` and `sources` find the files of the training data and of the held-out data.
2. `rows` and `formats` read a file's rows.
3. `examples` reads each row as a document, a pair or a chat, with `columns`, `messages` and `marks`.
4. `chat` writes a chat with the model's template, and finds the answers in the text.
5. `tokens` tokenizes the text, and labels the answers.
6. `cache` keeps the tokens on disk, and `loading` gives them to the Trainer.

Throughout, a `Tally` counts whatever is dropped or changed, for the summary that the user sees.
"""
