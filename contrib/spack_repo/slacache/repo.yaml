repo:
  namespace: slacache
  api: v2.0
