"""Instruments, prices, calendars, the trade record, and how they read to a trader."""
