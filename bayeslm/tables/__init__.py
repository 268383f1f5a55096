"""The tables that papers print, and the page that a result prints."""
