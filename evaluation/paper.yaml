# Figures from Xingyu Xie, Zhijie Lin, Kim-Chuan Toh and Pan Zhou, "LoCo: Low-Bit Communication Adaptor
# for Large-scale Model Training", arXiv 2407.04480. They were measured with OpenCompass, not lm-eval.
#
# A recipe's `paper` key names one of `runs`. `scores` are percentages, in the order of the suite's tasks.
version: 1
runs:
  llama2-7b/alpaca:
    title: LLaMA2-7B on Alpaca-GPT4
    suite: alpaca
    columns:
      16-bit:
        scores: [16.4, 20.0, 15.7, 14.6, 75.4, 73.5, 52.2, 78.6, 61.4, 48.0]
        mean: 45.6
      LoCo:
        scores: [16.5, 21.8, 15.6, 13.9, 76.1, 72.9, 51.4, 78.3, 61.8, 48.0]
        mean: 45.6
      ZeRO++:
        scores: [15.9, 17.6, 13.6, 14.0, 75.8, 72.5, 46.1, 78.0, 61.9, 47.1]
        mean: 44.3
  llama2-7b/alpaca-lora:
    title: LLaMA2-7B with LoRA on Alpaca-GPT4
    suite: lora
    columns:
      16-bit:
        scores: [13.4, 17.4, 16.2, 73.9, 59.8, 44.4, 77.9, 62.6, 45.9]
        mean: 45.7
      LoCo:
        scores: [13.0, 17.2, 16.7, 73.8, 59.9, 44.4, 77.6, 62.4, 45.9]
        mean: 45.7
      PowerSGD:
        scores: [13.2, 19.0, 16.9, 73.4, 58.1, 43.1, 77.2, 62.5, 45.7]
        mean: 45.4
  llama2-7b/redpajama:
    title: LLaMA2-7B on RedPajama
    suite: paper
    columns:
      16-bit:
        eval_loss: 1.503
        scores: [46.0, 74.3, 62.3, 77.7, 59.2, 43.3, 14.0, 51.1, 13.4, 15.8, 3.1, 16.8]
        mean: 39.75
      LoCo:
        eval_loss: 1.503
        scores: [46.2, 74.3, 62.2, 77.8, 58.6, 44.1, 13.4, 50.8, 13.5, 14.8, 3.2, 17.5]
        mean: 39.70
  llama2-13b/redpajama:
    title: LLaMA2-13B on RedPajama
    suite: paper
    columns:
      16-bit:
        eval_loss: 1.415
        scores: [55.2, 77.7, 64.0, 79.8, 74.7, 58.9, 15.6, 56.9, 20.1, 28.6, 5.2, 29.1]
        mean: 47.15
      LoCo:
        eval_loss: 1.415
        scores: [55.2, 77.7, 64.3, 79.8, 74.8, 58.6, 15.5, 57.2, 19.5, 28.6, 5.4, 30.1]
        mean: 47.22
  mixtral-8x7b/ultrachat:
    title: Mixtral 8x7B on UltraChat with AdamW
    suite: paper
    columns:
      16-bit:
        eval_loss: 0.7038
        scores: [70.1, 82.0, 70.1, 83.3, 94.0, 86.1, 31.1, 65.5, 34.7, 42.4, 22.9, 70.4]
        mean: 62.71
      LoCo:
        eval_loss: 0.7030
        scores: [70.3, 81.7, 69.7, 83.1, 94.7, 86.8, 31.1, 64.6, 36.6, 41.6, 23.2, 69.5]
        mean: 62.74
  mixtral-8x7b/ultrachat-adafactor:
    title: Mixtral 8x7B on UltraChat with Adafactor
    columns:
      16-bit:
        eval_loss: 0.6206
      LoCo:
        eval_loss: 0.6207
  # The table's caption names LLaMA2-7B; its text and the size of its scores are Mixtral's.
  mixtral-8x7b/ablation:
    title: The ablation, Mixtral 8x7B on Code Alpaca
    suite: ablation
    columns:
      LoCo1:
        scores: [49.0, 50.0, 67.2, 23.0, 81.7, 94.0, 87.4, 82.6, 68.7, 70.8]
        mean: 67.4
      LoCo2:
        scores: [48.8, 49.6, 67.6, 23.7, 81.8, 93.9, 87.5, 82.6, 68.3, 70.9]
        mean: 67.5
      LoCo3:
        scores: [49.4, 50.4, 67.3, 23.5, 81.8, 94.0, 87.8, 83.1, 69.5, 70.9]
        mean: 67.7
      LoCo4:
        scores: [51.8, 50.0, 66.5, 22.9, 82.2, 93.8, 87.8, 83.3, 69.5, 70.4]
        mean: 67.8
      LoCo5:
        scores: [51.8, 50.0, 67.9, 23.2, 81.8, 94.0, 87.8, 83.1, 68.8, 71.0]
        mean: 67.9
      LoCo6:
        scores: [53.1, 50.2, 67.3, 23.5, 81.8, 94.0, 87.4, 83.2, 69.1, 71.0]
        mean: 68.1
  # Each token is seen once, so the paper gives the training loss for the held-out one.
  moe-0.5b/scratch:
    title: MoE of 8 x 0.1B from scratch, 10B tokens
    columns:
      16-bit:
        eval_loss: 2.635
      LoCo:
        eval_loss: 2.636
  moe-2b/scratch:
    title: MoE of 8 x 0.3B from scratch, 300B tokens
    columns:
      16-bit:
        eval_loss: 2.105
      LoCo:
        eval_loss: 2.102
