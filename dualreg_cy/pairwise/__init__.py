"""Two scans: rival poses, fine alignment and the verdict. Everything here is in centred working frames."""
