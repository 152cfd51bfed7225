class Excerpt:
    def __init__(self, period): pass
    def offer(self, x): pass
    def loudest(self): return None
def diagnose(*a): return ""
