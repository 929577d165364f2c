"""pandapower's own files, JSON and workbooks, as people save and edit them."""
