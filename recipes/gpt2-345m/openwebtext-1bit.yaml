extends: openwebtext.yaml
loco:
  bits: 1
