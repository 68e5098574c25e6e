"""Numbers, times and missing values in text, as spreadsheets and databases write them.

Expressions and `keep` both read text this way. Start with `recognition.py`. `scanner.py` is its
compiled loop, and `forms.py` names what that can find.
"""
